//! An allocator that knows the blocks of the thread that is under test.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use parking_lot::{Mutex, MutexGuard};

#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub size: usize,
    /// How many blocks were allocated before it.
    pub serial: u64,
}

#[derive(Default)]
struct Heap {
    blocks: BTreeMap<usize, Block>,
    next_serial: u64,
}

thread_local! {
    static IS_RECORDING: Cell<bool> = const { Cell::new(false) };
    static HEAP: RefCell<Heap> = RefCell::default();
}

struct Recording;

#[global_allocator]
static ALLOCATOR: Recording = Recording;

/// Runs `work` without recording what it allocates or frees.
fn unrecorded<R>(work: impl FnOnce() -> R) -> R {
    let was_recording = IS_RECORDING.replace(false);
    let result = work();
    IS_RECORDING.set(was_recording);
    result
}

fn record(change: impl FnOnce(&mut Heap)) {
    if IS_RECORDING.get() {
        unrecorded(|| HEAP.with_borrow_mut(change));
    }
}

// SAFETY: every request goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Recording {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the same.
        let block = unsafe { System.alloc(layout) };
        record(|heap| {
            heap.blocks
                .insert(block.addr(), Block { size: layout.size(), serial: heap.next_serial });
            heap.next_serial += 1;
        });
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        record(|heap| _ = heap.blocks.remove(&block.addr()));
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Records this thread's blocks. Tests take turns, since `retained_bytes` is process-wide.
pub struct Recorder {
    _turn: MutexGuard<'static, ()>,
}

impl Recorder {
    pub fn start() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let recorder = Self { _turn: TURN.lock() };
        // The tables' hasher allocates once, on its first use.
        slotwise_store::SlotTable::default().get(b"");
        HEAP.take();
        IS_RECORDING.set(true);
        recorder
    }

    pub fn block_at(&self, start: *const u8) -> Option<Block> {
        HEAP.with_borrow(|heap| heap.blocks.get(&start.addr()).copied())
    }

    pub fn next_serial(&self) -> u64 {
        HEAP.with_borrow(|heap| heap.next_serial)
    }

    pub fn count(&self, is_counted: impl Fn(&Block) -> bool) -> usize {
        HEAP.with_borrow(|heap| heap.blocks.values().filter(|block| is_counted(block)).count())
    }

    /// In the size classes of the node's allocator.
    pub fn allocated(&self) -> usize {
        let class = |size: usize| match size {
            ..=64 => size.next_multiple_of(8),
            65..=14_336 => size.next_multiple_of(size.next_power_of_two() / 8),
            _ => size.next_multiple_of(4096),
        };
        HEAP.with_borrow(|heap| heap.blocks.values().map(|block| class(block.size)).sum())
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        IS_RECORDING.set(false);
    }
}
