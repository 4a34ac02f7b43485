//! Statics and thread-locals that simulated processes and threads must not share.

#[cfg(feature = "simulation")]
pub use simulated::{ProcessLocal, ThreadCell};

/// A static of which each simulated process has its own.
#[cfg(not(feature = "simulation"))]
#[macro_export]
macro_rules! process_local {
    ($(#[$meta:meta])* $visibility:vis static $name:ident: $type:ty = $value:expr;) => {
        $(#[$meta])* $visibility static $name: $crate::locals::ProcessLocal<$type> =
            $crate::locals::ProcessLocal($value);
    };
}

#[cfg(not(feature = "simulation"))]
pub struct ProcessLocal<T>(pub T);

#[cfg(not(feature = "simulation"))]
impl<T> std::ops::Deref for ProcessLocal<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// A static of which each simulated process has its own.
#[cfg(feature = "simulation")]
#[macro_export]
macro_rules! process_local {
    ($(#[$meta:meta])* $visibility:vis static $name:ident: $type:ty = $value:expr;) => {
        $(#[$meta])* $visibility static $name: $crate::locals::ProcessLocal<$type> =
            $crate::locals::ProcessLocal { real: $value, create: || $value };
    };
}

/// A thread-local `Cell<Option<T>>` that starts empty, and that code which blocks may leave set.
#[cfg(not(feature = "simulation"))]
#[macro_export]
macro_rules! thread_cell {
    ($(#[$meta:meta])* static $name:ident: Option<$type:ty>;) => {
        thread_local! {
            $(#[$meta])*
            static $name: std::cell::Cell<Option<$type>> = const { std::cell::Cell::new(None) };
        }
    };
}

/// A thread-local `Cell<Option<T>>` that starts empty, and that code which blocks may leave set.
#[cfg(feature = "simulation")]
#[macro_export]
macro_rules! thread_cell {
    ($(#[$meta:meta])* static $name:ident: Option<$type:ty>;) => {
        $(#[$meta])*
        static $name: $crate::locals::ThreadCell<$type> = {
            thread_local! {
                static REAL: std::cell::Cell<Option<$type>> = const { std::cell::Cell::new(None) };
            }
            $crate::locals::ThreadCell(&REAL)
        };
    };
}

#[cfg(feature = "simulation")]
mod simulated {
    use std::cell::Cell;
    use std::thread::LocalKey;

    use crate::sim::{self, kernel};

    pub struct ProcessLocal<T> {
        pub real: T,
        pub create: fn() -> T,
    }

    impl<T: 'static> std::ops::Deref for ProcessLocal<T> {
        type Target = T;

        #[inline]
        fn deref(&self) -> &T {
            if !sim::is_active() {
                return &self.real;
            }
            let key = std::ptr::from_ref(self).addr();
            let value = kernel::with(|kernel| {
                let create = || &*Box::leak(Box::new((self.create)())) as _;
                *kernel.process().statics.entry(key).or_insert_with(create)
            });
            value.downcast_ref().expect("a static has one type")
        }
    }

    pub struct ThreadCell<T: 'static>(pub &'static LocalKey<Cell<Option<T>>>);

    impl<T> ThreadCell<T> {
        pub fn replace(&'static self, value: Option<T>) -> Option<T> {
            if !sim::is_active() {
                return self.0.replace(value);
            }
            let key = std::ptr::from_ref(self).addr();
            let old = kernel::with(|kernel| match value {
                Some(value) => kernel.task().cells.insert(key, Box::new(value)),
                None => kernel.task().cells.remove(&key),
            });
            Some(*old?.downcast().expect("a cell has one type"))
        }

        pub fn set(&'static self, value: Option<T>) {
            self.replace(value);
        }

        pub fn take(&'static self) -> Option<T> {
            self.replace(None)
        }
    }
}
