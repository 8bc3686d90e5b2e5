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

/* A flow is evicted once the misses weigh this many times as much as it. */
#define PATIENCE 4

struct flow {
    u64 hash;                   /* Not 0. */
    u32 ifindex;
    u32 outer_cell;
    u32 inner_cell;
};

INLINE u32
cell_of(u64 five_tuple)
{
    return five_tuple >> 40 & (CELLS - 1);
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
    u64 number = flow.hash >> 40 & (BUCKETS - 1), least = ~0ull, way = 0;
    struct bucket *bucket = &table->buckets[number];
    struct record *record;
    struct entry *entry;

    for (int i = 0; i < WAYS; i++) {
        if (bucket->hashes[i] == flow.hash) {
            add(&bucket->sizes[i], traffic);
            return NULL;
        } else if (weight(bucket->sizes[i]) < least) {
            least = weight(bucket->sizes[i]);
            way = i;
        }
    }

    bucket->votes += weight(traffic);
    if (bucket->votes <= PATIENCE * least) {
        leave_out(table, flow, traffic);
        return NULL;
    }

    FORGET_BOUNDS(way);
    way %= WAYS;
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
