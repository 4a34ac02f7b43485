//! Coroutines that can be suspended from any depth, without a handle being passed down.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

/// Enough for unoptimised code. Only the pages that are touched become resident.
const STACK_SIZE: usize = 1 << 20;

thread_local! {
    /// Set only while that coroutine runs.
    static RUNNING: Cell<Option<NonNull<Yielder<(), ()>>>> = const { Cell::new(None) };
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

pub struct Fiber<R: 'static>(Coroutine<(), (), R>);

pub enum Resumed<R: 'static> {
    Suspended(Fiber<R>),
    Returned(R),
}

impl<R> Fiber<R> {
    pub fn new(run: impl FnOnce() -> R + 'static) -> Self {
        let stack = SPARE_STACKS.with_borrow_mut(Vec::pop);
        let stack = stack.unwrap_or_else(|| DefaultStack::new(STACK_SIZE).expect("memory is left"));
        Self(Coroutine::with_stack(stack, |yielder, ()| {
            RUNNING.set(Some(NonNull::from(yielder)));
            run()
        }))
    }

    pub fn resume(mut self) -> Resumed<R> {
        struct Leave;
        impl Drop for Leave {
            fn drop(&mut self) {
                RUNNING.set(None);
            }
        }
        assert!(!is_inside(), "fibers do not nest");
        let _leave = Leave;
        match self.0.resume(()) {
            CoroutineResult::Yield(()) => Resumed::Suspended(self),
            CoroutineResult::Return(output) => {
                SPARE_STACKS.with_borrow_mut(|stacks| stacks.push(self.0.into_stack()));
                Resumed::Returned(output)
            }
        }
    }
}

pub fn is_inside() -> bool {
    RUNNING.get().is_some()
}

/// Returns when the running fiber is next resumed.
pub fn suspend() {
    let yielder = RUNNING.get().expect("only a simulated thread or task can block");
    // SAFETY: the pointer is set by the coroutine that it belongs to, and cleared whenever that
    // stops running. So this is that coroutine, and the yielder is in a frame below this one.
    crate::sync::order::set_aside(|| unsafe { yielder.as_ref() }.suspend(()));
    RUNNING.set(Some(yielder));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fibers_that_take_turns_each_resume_where_they_stopped() {
        let start = |first: u32| {
            Fiber::new(move || {
                let numbers = vec![first, first + 1];
                numbers.into_iter().inspect(|_| suspend()).sum::<u32>()
            })
        };
        let (mut queue, mut sums) = (vec![start(1), start(10)], Vec::new());
        let mut resumptions = 0;
        while !queue.is_empty() {
            match queue.remove(0).resume() {
                Resumed::Suspended(fiber) => queue.push(fiber),
                Resumed::Returned(sum) => sums.push(sum),
            }
            assert!(!is_inside());
            resumptions += 1;
        }
        assert_eq!((sums, resumptions), (vec![3, 21], 6));
    }
}
