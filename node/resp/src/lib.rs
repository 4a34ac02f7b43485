//! RESP2 and RESP3, the protocol that Redis clients speak.
