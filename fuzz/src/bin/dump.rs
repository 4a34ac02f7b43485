#![no_main]
slotwise_fuzz::target!(DUMP);
