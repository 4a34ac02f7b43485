//! A node stays inside its memory limit.

mod limit;
