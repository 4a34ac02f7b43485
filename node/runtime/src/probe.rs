//! Points at which the simulator watches or breaks the node. Without `simulation` they are nothing.

/// Tells the simulator that the node got here. It counts that, and may crash the node on the spot.
#[inline(always)]
pub fn reached(point: &'static str) {
    #[cfg(feature = "simulation")]
    if crate::sim::is_active() {
        crate::sim::report(point);
    }
    let _ = point;
}

/// Whether a simulation has put this fault back, to show that its checks find it.
#[inline(always)]
pub fn fault(name: &'static str) -> bool {
    #[cfg(feature = "simulation")]
    if crate::sim::is_active() {
        return crate::sim::has_fault(name);
    }
    let _ = name;
    false
}
