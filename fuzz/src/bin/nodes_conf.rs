#![no_main]
slotwise_fuzz::target!(NODES_CONF);
