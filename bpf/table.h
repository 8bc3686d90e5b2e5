/* SPDX-License-Identifier: Apache-2.0 */

/* The table of large flows, for the packets that find the ring full.
 *
 * It is the fast path of "SketchVisor: Robust Network Measurement for Software
 * Packet Processing", split into buckets so that no packet pays for a scan.
 * A flow is counted exactly from its admission on.  All else goes to shared
 * cells, which bound what any flow has lost. */

#ifndef TABLE_H
#define TABLE_H 1

#include "kernel.h"

#define NO_CELL CELLS

/* A flow is evicted once the misses weigh this many times as much as it, as
 * in Elastic Sketch. */
#define PATIENCE 8

struct flow {
    u64 hash;                   /* Odd, so that it is not 0. */
    u32 ifindex;
    u32 outer_cell;
    u32 inner_cell;
};

/* A hash is linear, so flows in a regular pattern could crowd in few places. */
INLINE u64
scatter(u64 hash)
{
    return (hash ^ hash >> 32) * 0x9e3779b97f4a7c15 >> 40;
}

INLINE u32
cell_of(u64 five_tuple)
{
    return scatter(five_tuple) % CELLS;
}

INLINE void
add(struct traffic *sum, struct traffic more)
{
    sum->packets += more.packets;
    sum->bytes += more.bytes;
}

/* One table keeps the flows that are large by either measure. */
INLINE u64
weight(struct traffic traffic)
{
    return 256 * traffic.packets + traffic.bytes;
}

/* All ones if a < b, and else 0, for numbers below 2**63.  eBPF has no
 * conditional move, and the processor cannot predict a bucket's branches. */
INLINE u64
mask_if_less(u64 a, u64 b)
{
    long long mask = a - b;

    FORGET_BOUNDS(mask);
    mask >>= 63;
    FORGET_BOUNDS(mask);
    return mask;
}

/* Returns WAYS if the bucket lacks the flow. */
INLINE u64
way_of(const struct bucket *bucket, u64 hash)
{
    u64 way = WAYS;

    for (u64 i = 0; i < WAYS; i++) {
        way -= (WAYS - i) & mask_if_less((bucket->hashes[i] ^ hash) >> 1, 1);
    }
    FORGET_BOUNDS(way);
    return way;
}

/* Returns the smallest flow's weight times WAYS, plus its way. */
INLINE u64
smallest_of(const struct bucket *bucket)
{
    u64 least = weight(bucket->sizes[0]) * WAYS;

    for (u64 i = 1; i < WAYS; i++) {
        u64 other = weight(bucket->sizes[i]) * WAYS + i;

        least ^= (least ^ other) & mask_if_less(other, least);
    }
    return least;
}

INLINE void
leave_out(struct table *table, struct flow flow, struct traffic traffic)
{
    add(&table->by_port[flow.ifindex % PORT_CELLS], traffic);
    if (flow.outer_cell == NO_CELL) {
        add(&table->unparsed, traffic);
    } else {
        add(&table->by_outer[flow.outer_cell % CELLS], traffic);
    }
    if (flow.inner_cell != NO_CELL) {
        add(&table->by_inner[flow.inner_cell % CELLS], traffic);
    }
}

/* Counts a packet.  If it admits the flow, it returns where the caller must
 * put the packet's record. */
INLINE struct record *
table_add(struct table *table, struct flow flow, struct traffic traffic)
{
    u64 number = scatter(flow.hash) % BUCKETS;
    struct bucket *bucket = &table->buckets[number];
    u64 way = way_of(bucket, flow.hash), smallest;
    struct record *record;
    struct entry *entry;

    if (way < WAYS) {
        add(&bucket->sizes[way], traffic);
        return NULL;
    }

    smallest = smallest_of(bucket);
    bucket->votes += weight(traffic);
    if (bucket->votes <= PATIENCE * (smallest / WAYS)) {
        leave_out(table, flow, traffic);
        return NULL;
    }

    FORGET_BOUNDS(smallest);
    way = smallest % WAYS;
    number = number * WAYS + way;
    FORGET_BOUNDS(number);
    entry = &table->entries[number % (BUCKETS * WAYS)];
    record = (struct record *) entry->record;
    if (bucket->hashes[way]) {
        struct flow evicted = {
            .ifindex = record->summary.ifindex,
            .outer_cell = entry->outer_cell,
            .inner_cell = entry->inner_cell,
        };

        leave_out(table, evicted, bucket->sizes[way]);
    }
    bucket->votes = 0;
    bucket->hashes[way] = flow.hash;
    bucket->sizes[way] = traffic;
    entry->outer_cell = flow.outer_cell;
    entry->inner_cell = flow.inner_cell;
    return record;
}

#endif
