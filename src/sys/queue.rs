//! A bounded queue from one of the program's threads to another.
//!
//! The items are in crossbeam's `ArrayQueue`, which never blocks. A thread that has to wait sleeps on
//! a condition variable, and the other end wakes it. No forwarding thread may use this queue.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;

use super::lock;

struct Shared<T> {
    items: ArrayQueue<T>,
    /// Whether either end has been dropped. A thread holds this lock from its last look at `items`
    /// until it sleeps, and the other takes it before waking that thread, so no wake-up is missed.
    is_closed: Mutex<bool>,
    changed: Condvar,
}

impl<T> Shared<T> {
    /// Wakes the other end, and says whether it has been dropped.
    fn wake(&self) -> bool {
        let is_closed = *lock(&self.is_closed);
        self.changed.notify_all();
        is_closed
    }

    fn close(&self) {
        *lock(&self.is_closed) = true;
        self.changed.notify_all();
    }

    /// Sleeps while the queue is open and `is_blocked`, at most for `timeout`.
    fn wait(
        &self,
        timeout: Duration,
        is_blocked: fn(&ArrayQueue<T>) -> bool,
    ) -> Result<(), QueueError> {
        let must_wait = |is_closed: &mut bool| !*is_closed && is_blocked(&self.items);
        let woken = self
            .changed
            .wait_timeout_while(lock(&self.is_closed), timeout, must_wait);
        let (is_closed, _) = woken.unwrap_or_else(PoisonError::into_inner);
        match (is_blocked(&self.items), *is_closed) {
            (false, _) => Ok(()),
            (true, false) => Err(QueueError::TimedOut),
            (true, true) => Err(QueueError::Closed),
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum QueueError {
    /// The queue stayed full for a sender, or empty for a receiver.
    TimedOut,
    /// The other end has been dropped.
    Closed,
}

/// Once it is dropped, the receiver still gets what is in the queue.
pub(crate) struct QueueSender<T>(Arc<Shared<T>>);

/// As an iterator, it waits for each item, and ends when the queue is closed and empty.
pub(crate) struct QueueReceiver<T>(Arc<Shared<T>>);

pub(crate) fn bounded<T>(capacity: usize) -> (QueueSender<T>, QueueReceiver<T>) {
    let shared = Arc::new(Shared {
        items: ArrayQueue::new(capacity),
        is_closed: Mutex::new(false),
        changed: Condvar::new(),
    });
    (QueueSender(Arc::clone(&shared)), QueueReceiver(shared))
}

impl<T> QueueSender<T> {
    /// Drops the item if the queue is full.
    pub fn try_send(&self, item: T) -> Result<(), QueueError> {
        self.send_within(item, Duration::ZERO)
    }

    /// Waits for room.
    pub fn send(&self, item: T) -> Result<(), QueueError> {
        self.send_within(item, Duration::MAX)
    }

    /// Drops the item if there is no room within `timeout`.
    pub fn send_within(&self, mut item: T, timeout: Duration) -> Result<(), QueueError> {
        while let Err(refused) = self.0.items.push(item) {
            self.0.wait(timeout, ArrayQueue::is_full)?;
            item = refused;
        }
        match self.0.wake() {
            true => Err(QueueError::Closed),
            false => Ok(()),
        }
    }
}

impl<T> QueueReceiver<T> {
    pub fn receive_within(&self, timeout: Duration) -> Result<T, QueueError> {
        loop {
            if let Some(item) = self.0.items.pop() {
                self.0.wake();
                return Ok(item);
            }
            self.0.wait(timeout, ArrayQueue::is_empty)?;
        }
    }
}

impl<T> Iterator for QueueReceiver<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.receive_within(Duration::MAX).ok()
    }
}

impl<T> Drop for QueueSender<T> {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl<T> Drop for QueueReceiver<T> {
    fn drop(&mut self) {
        self.0.close();
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::QueueError::{Closed, TimedOut};
    use super::*;

    #[test]
    fn a_full_queue_refuses_and_a_closed_one_gives_what_it_holds() {
        let (sender, receiver) = bounded(2);
        assert_eq!(
            receiver.receive_within(Duration::from_millis(1)),
            Err(TimedOut)
        );
        assert_eq!(
            [1, 2, 3].map(|item| sender.try_send(item)),
            [Ok(()), Ok(()), Err(TimedOut)]
        );
        drop(sender);
        let received = [(); 3].map(|()| receiver.receive_within(Duration::MAX));
        assert_eq!(received, [Ok(1), Ok(2), Err(Closed)]);
    }

    #[test]
    fn ends_that_wait_for_each_other_lose_nothing() {
        let (sender, receiver) = bounded(1);
        let sending = thread::spawn(move || (0..10_000).try_for_each(|item| sender.send(item)));
        assert!(receiver.eq(0..10_000));
        assert_eq!(sending.join().unwrap(), Ok(()));
    }

    #[test]
    fn a_sender_learns_that_the_receiver_has_gone() {
        let (sender, mut receiver) = bounded(1);
        let sending = thread::spawn(move || (0..3).try_for_each(|item| sender.send(item)));
        assert_eq!(receiver.next(), Some(0));
        drop(receiver);
        assert_eq!(sending.join().unwrap(), Err(Closed));

        let (sender, _) = bounded(1);
        assert_eq!(sender.try_send(0), Err(Closed));
    }
}
