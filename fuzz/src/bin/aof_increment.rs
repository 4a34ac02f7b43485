#![no_main]
slotwise_fuzz::target!(AOF_INCREMENT);
