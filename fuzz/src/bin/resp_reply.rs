#![no_main]
slotwise_fuzz::target!(RESP_REPLY);
