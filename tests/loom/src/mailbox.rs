#[path = "../../../node/engine/src/clients/mailbox.rs"]
mod real;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use loom::thread;
use real::Mailbox;

/// A lost wakeup shows as a deadlock.
#[test]
fn a_task_that_sleeps_whenever_it_finds_no_mail_gets_every_message() {
    loom::model(|| {
        let mailbox = Arc::new(Mailbox::new(Vec::new()));
        let sender = thread::spawn({
            let mailbox = mailbox.clone();
            move || {
                for message in [1, 2] {
                    mailbox.post(|mail| {
                        mail.push(message);
                        true
                    });
                }
            }
        });
        let (mut received, mut has_waker) = (Vec::new(), false);
        loom::future::block_on(poll_fn(|task| {
            // A connection sets its waker once, so later polls are not ordered by the lock.
            if !std::mem::replace(&mut has_waker, true) {
                mailbox.set_waker(task.waker());
            }
            mailbox.collect(|mail| received.append(mail));
            if received.len() == 2 { Poll::Ready(()) } else { Poll::Pending }
        }));
        sender.join().unwrap();
        assert_eq!(received, [1, 2]);
    });
}
