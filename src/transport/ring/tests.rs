use loom::sync::Arc;
use rand::RngExt;

use super::*;

impl Word for loom::sync::atomic::AtomicU64 {
    fn get(&self, order: Ordering) -> u64 {
        self.load(order)
    }

    fn set(&self, value: u64, order: Ordering) {
        self.store(value, order);
    }
}

fn memory<W: Word + Default>(slots: usize) -> Vec<W> {
    let memory: Vec<W> = (0..HEADER + slots).map(|_| W::default()).collect();
    set_up(&memory);
    memory
}

fn push(producer: &Producer, memory: &[impl Word], number: u64) -> bool {
    producer.push(memory, number, [[number * 1001]].into_iter())
}

/// Takes a batch if there is one, and checks that it is as [`push`] made it.
fn take(consumer: &mut Consumer, memory: &[impl Word]) -> Option<u64> {
    let number = consumer.peek(memory)?;
    assert_eq!(consumer.body, [number * 1001]);
    consumer.pop();
    consumer.release(memory);
    Some(number)
}

/// The ring holds two batches, so the third wraps around, into room that must have been released.
#[test]
fn in_every_interleaving_what_was_accepted_arrives_whole_and_in_order() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(4);
    model.check(|| {
        let memory = Arc::new(memory::<loom::sync::atomic::AtomicU64>(8));
        let (mut consumer, shared) = (Consumer::new(&memory).unwrap(), Arc::clone(&memory));
        let producer = loom::thread::spawn(move || {
            let producer = Producer::default();
            Vec::from_iter((1..=4).filter(|&number| push(&producer, &shared, number)))
        });
        let mut taken: Vec<_> = (0..3)
            .filter_map(|_| take(&mut consumer, &memory))
            .collect();
        let accepted = producer.join().unwrap();
        taken.extend(std::iter::from_fn(|| take(&mut consumer, &memory)));
        assert_eq!((&taken, consumer.damaged), (&accepted, 0));
        assert!(accepted.starts_with(&[1, 2]));
    });
}

#[test]
fn garbage_anywhere_is_never_delivered_and_the_ring_recovers() {
    let (memory, mut rng) = (memory::<AtomicU64>(64), lab::rng(1));
    let (producer, mut consumer) = (Producer::default(), Consumer::new(&memory).unwrap());
    let (mut sent, mut newest) = (0, 0);
    for _ in 0..20_000 {
        for _ in 0..rng.random_range(0..30) {
            sent += 1;
            push(&producer, &memory, sent);
        }
        let at = [HEAD, TAIL, rng.random_range(0..memory.len())][rng.random_range(0..3)];
        let near = memory[at]
            .get(Relaxed)
            .wrapping_add_signed(rng.random_range(-70..70));
        memory[at].set(if rng.random() { near } else { rng.random() }, Relaxed);
        for _ in 0..rng.random_range(0..30) {
            // A wrong index can only skip batches, or show old ones again.
            newest = newest.max(take(&mut consumer, &memory).unwrap_or(0));
        }
        assert!(newest <= sent);
    }
    assert!(consumer.damaged > 1000);
    let passes = |number| {
        push(&producer, &memory, number);
        (0..30).filter_map(|_| take(&mut consumer, &memory)).last() == Some(number)
    };
    let passed: Vec<bool> = (sent + 1..sent + 100).map(passes).collect();
    assert!(passed[5..].iter().all(|&it| it));
}

#[test]
fn a_new_consumer_goes_on_where_the_last_stopped() {
    let (memory, producer) = (memory::<AtomicU64>(16), Producer::default());
    assert_eq!(
        (1..=9).filter(|&it| push(&producer, &memory, it)).count(),
        5
    );
    for number in 1..=5 {
        assert_eq!(
            take(&mut Consumer::new(&memory).unwrap(), &memory),
            Some(number)
        );
    }
    assert!(Consumer::new(&memory[1..]).is_err());
}
