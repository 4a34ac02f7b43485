//! Redis's RDB and DUMP formats.
