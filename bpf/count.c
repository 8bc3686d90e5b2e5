/* SPDX-License-Identifier: Apache-2.0 */

/* The tc programs.  They only read a packet, and then let it go on.
 *
 * Each CPU has a ring of its own, so no packet waits for a lock.  The kernel
 * runs these programs with soft interrupts off, so one never interrupts
 * another on its CPU. */

#include "flow.h"
#include "headers.h"
#include "kernel.h"
#include "layout.h"
#include "once.h"
#include "plain.h"
#include "table.h"

/* The loader sets the number of entries. */
struct map_definition sketch_cpus SECTION("maps") = {
    BPF_MAP_TYPE_ARRAY, sizeof(u32), sizeof(struct cpu), 1, BPF_F_MMAPABLE,
};

char sketch_license[] SECTION("license") = "Apache-2.0";

/* The bytes that are copied from where a frame's shape is not known. */
#define UNKNOWN_SHAPE 192

/* What a program knows before it reads the packet. */
struct arrival {
    u32 type;                   /* Of the first header. */
    bool may_be_merged;
    u8 flags;
    struct tunnel *tunnel;
};

INLINE struct cpu *
own_cpu(void)
{
    u32 number = this_cpu();

    return map_lookup(&sketch_cpus, &number);
}

/* Stores a word after all that was written before it. */
INLINE void
publish(u64 *word, u64 value, u64 needs)
{
    BARRIER();
    if (needs & NEEDS_FENCE) {
        __sync_lock_test_and_set(word, value);
    } else {
        WRITE_ONCE(*word, value);
    }
}

/* The bytes that the reader needs from the innermost ports on. */
INLINE u32
behind_ip(u64 needs)
{
    return needs & NEEDS_IDS ? 40 : 14;
}

/* Gives a record in the ring its time, and returns its size. */
INLINE u64
finish(struct record *record, struct summary summary, u64 needs)
{
    record->time_ns = needs & NEEDS_TIMES ? monotonic_ns() : 0;
    return sizeof *record + (summary.body_length + 7) / 8 * 8;
}

/* Returns the size of the record, or 0 if the packet is not a plain one. */
INLINE u64
write_plain(struct __sk_buff *skb, struct summary summary, u64 needs,
            void *place)
{
    struct bytes frame = bytes_of(skb);
    struct record *record = place;
    u64 size;

    if (!(needs & NEEDS_FRAMES) && write_short(frame, summary, place)) {
        return sizeof(struct short_record);
    }
    size = innermost_transport(frame, needs & NEEDS_TUNNELS);
    if (!size) {
        return 0;
    }
    size += behind_ip(needs);
    summary.body_length = size < skb->len ? size : skb->len;
    if (!copy_plain(frame, summary.body_length, record->body)) {
        return 0;
    }
    record->summary = summary;
    return finish(record, summary, needs);
}

INLINE void
write_record(struct __sk_buff *skb, struct summary summary,
             const struct tunnel *tunnel, u64 room, struct record *record)
{
    u64 in_front = tunnel ? sizeof *tunnel : 0;
    u64 last = summary.body_length - in_front - 1;

    record->summary = summary;
    if (tunnel) {
        *(struct tunnel *) record->body = *tunnel;
    }
    FORGET_BOUNDS(last);
    if (last < room - in_front) {
        load_bytes(skb, 0, record->body + in_front, last + 1);
    }
}

/* The reader switches tables, and then waits for a visit to end.  Each side
 * has a fence between its store and its load, so one of them sees the other. */
INLINE struct table *
enter_table(struct cpu *cpu, struct traffic traffic)
{
    struct table *table;

    __sync_lock_test_and_set(&cpu->visits, cpu->visits + 1);
    table = &cpu->tables[READ_ONCE(cpu->table) & 1];
    add(&table->total, traffic);
    return table;
}

INLINE void
leave_table(struct cpu *cpu, u64 needs)
{
    publish(&cpu->visits, cpu->visits + 1, needs);
}

INLINE void
count_in_table(struct cpu *cpu, struct walk *w, bool is_known,
               struct summary summary, const struct tunnel *tunnel)
{
    struct traffic traffic = { summary.segments, summary.length };
    struct table *table = enter_table(cpu, traffic);
    struct record *record;

    if (!is_known || summary.body_length > MAX_KEPT_BODY) {
        struct flow unparsed = { 0, summary.ifindex, NO_CELL, NO_CELL };

        leave_out(table, unparsed, traffic);
    } else if ((record = table_add(table, flow_of(w, summary, tunnel), traffic))) {
        write_record(w->skb, summary, tunnel, MAX_KEPT_BODY, record);
    }
    leave_table(cpu, w->needs);
}

/* The same with no walk, for plain frames.  Returns whether it was one. */
INLINE bool
count_plain_in_table(struct __sk_buff *skb, struct cpu *cpu,
                     struct summary summary, u64 needs)
{
    struct traffic traffic = { 1, summary.length };
    struct walk w = start_walk(skb, cpu, needs, true);
    struct record *record;
    struct flow flow;
    u64 wanted;

    if (needs & NEEDS_DETAILS || !(wanted = mix_innermost(&w, bytes_of(skb)))) {
        return false;
    }
    flow = flow_of(&w, summary, NULL);
    record = table_add(enter_table(cpu, traffic), flow, traffic);
    if (record) {
        wanted += behind_ip(0);
        summary.body_length = wanted < skb->len ? wanted : skb->len;
        write_record(skb, summary, NULL, MAX_KEPT_BODY, record);
    }
    leave_table(cpu, needs);
    return true;
}

INLINE bool
is_ring_full(struct cpu *cpu)
{
    return (cpu->head - READ_ONCE(cpu->tail)
            > RING_BYTES - sizeof(struct record) - MAX_BODY);
}

INLINE void *
end_of_ring(struct cpu *cpu)
{
    return cpu->ring + (cpu->head & (RING_BYTES - 8));
}

INLINE struct summary
summary_of(struct __sk_buff *skb, u8 flags)
{
    struct summary summary = { skb->ifindex, skb->len, 1, 0, 0, flags, 0 };

    if (skb->vlan_present) {
        summary.flags |= IS_TAGGED;
        summary.vlan = skb->vlan_tci;
        summary.length += 4;
    }
    return summary;
}

/* A driver counts frames before the kernel merges them, and such a packet has
 * the id of the driver's queue.  One that a guest or a container sent in one
 * piece has none, and its port counts it as one. */
INLINE bool
is_merged(struct __sk_buff *skb, const struct arrival *arrival)
{
    return arrival->may_be_merged && skb->gso_segs > 1 && skb->napi_id;
}

/* Counts a packet of any shape.  As a function of its own, it takes no
 * registers and no room in the cache from the code for plain ones. */
static __attribute__((noinline)) void
count_by_walking(struct __sk_buff *skb, struct cpu *cpu,
                 const struct arrival *arrival)
{
    struct summary summary = summary_of(skb, arrival->flags);
    const struct tunnel *tunnel = arrival->tunnel;
    u64 needs = READ_ONCE(cpu->needs);
    bool is_full = is_ring_full(cpu), is_known;
    struct walk w = start_walk(skb, cpu, needs, is_full);
    u32 wanted;

    if (is_merged(skb, arrival)) {
        summary.segments = skb->gso_segs;
    }
    is_known = walk_frame(&w, arrival->type,
                          summary.segments > 1
                          || (needs & NEEDS_TUNNELS && !tunnel));
    summary.length += (summary.segments - 1) * (w.at + summary.length - skb->len);
    summary.transport = w.transport / 2;
    add(&cpu->total, (struct traffic) { summary.segments, summary.length });

    wanted = (is_known ? w.transport + behind_ip(is_full ? 0 : needs)
              : w.at + UNKNOWN_SHAPE);
    wanted = (tunnel ? sizeof *tunnel : 0) + (wanted < skb->len ? wanted : skb->len);
    summary.body_length = wanted < MAX_BODY ? wanted : MAX_BODY;

    if (is_full) {
        count_in_table(cpu, &w, is_known, summary, tunnel);
    } else {
        void *place = end_of_ring(cpu);

        write_record(skb, summary, tunnel, MAX_BODY, place);
        publish(&cpu->head, cpu->head + finish(place, summary, needs), needs);
    }
}

/* Returns false, and does nothing, for a packet that is not a plain one. */
INLINE bool
count_plain(struct __sk_buff *skb, struct cpu *cpu)
{
    struct summary summary = summary_of(skb, 0);
    u64 needs = READ_ONCE(cpu->needs), size;

    if (is_ring_full(cpu)) {
        if (!count_plain_in_table(skb, cpu, summary, needs)) {
            return false;
        }
        add(&cpu->total, (struct traffic) { 1, summary.length });
        return true;
    }
    size = write_plain(skb, summary, needs, end_of_ring(cpu));
    if (size) {
        add(&cpu->total, (struct traffic) { 1, summary.length });
        publish(&cpu->head, cpu->head + size, needs);
    }
    return size;
}

INLINE void
count(struct __sk_buff *skb, struct arrival arrival)
{
    struct cpu *cpu = own_cpu();

    if (cpu && (arrival.flags || is_merged(skb, &arrival)
                || !count_plain(skb, cpu))) {
        /* So only these packets pay for putting it on the stack. */
        struct arrival copy = arrival;

        count_by_walking(skb, cpu, &copy);
    }
}

/* At the ingress of an Ethernet port. */
SECTION("classifier") int
sketch_port(struct __sk_buff *skb)
{
    u8 *frame = (u8 *) (long) skb->data;

    /* A flood reaches every member of a bond, and the switch takes one copy. */
    if (frame + 1 > (u8 *) (long) skb->data_end || !(frame[0] & 1)
        || !is_fact(FACT_STANDBY, skb->ifindex, 0)) {
        count(skb, (struct arrival) { ETHERNET, true, 0, NULL });
    }
    return GO_ON;
}

/* At the ingress of an interface with no link header. */
SECTION("classifier") int
sketch_ip(struct __sk_buff *skb)
{
    count(skb, (struct arrival) { NET16(skb->protocol), true, IS_RAW_IP, NULL });
    return GO_ON;
}

/* At the egress of an internal port, since the switch receives what the host
 * sends there.  A packet that has left the switch by another internal port, or
 * by one of its tunnels, has been counted. */
SECTION("classifier") int
sketch_internal(struct __sk_buff *skb)
{
    struct cpu *cpu = own_cpu();

    if (cpu && !(skb->ingress_ifindex
                 ? is_fact(FACT_INTERNAL_PORT, skb->ingress_ifindex, 0)
                 : leaves_in_tunnel(skb, cpu))) {
        count(skb, (struct arrival) { ETHERNET, false, 0, NULL });
    }
    return GO_ON;
}

/* At the ingress of an interface by which counted packets reach the host. */
SECTION("classifier") int
sketch_delivery(struct __sk_buff *skb)
{
    struct cpu *cpu = own_cpu();

    if (cpu) {
        note_delivery(skb, cpu);
    }
    return GO_ON;
}

INLINE void
read_first_option(struct __sk_buff *skb, struct tunnel *tunnel)
{
    /* The kernel gives all options or none. */
    u64 options[16];

    if (get_tunnel_options(skb, options, sizeof options) > 0) {
        __builtin_memcpy(tunnel->option, options, sizeof tunnel->option);
    }
}

/* At the ingress of the device behind the switch's tunnel ports, for packets
 * that reach the host by an interface which is no port. */
SECTION("classifier") int
sketch_tunnel(struct __sk_buff *skb)
{
    /* Every kernel accepts the structure up to here. */
    const u32 size = offsetof(struct bpf_tunnel_key, tunnel_label);
    struct tunnel tunnel __attribute__((aligned(8))) = {};
    u8 flags = IS_FROM_TUNNEL;
    struct cpu *cpu = own_cpu();
    struct bpf_tunnel_key key;

    if (!get_tunnel_key(skb, &key, size, 0)) {
        tunnel.remote[0] = __builtin_bswap32(key.remote_ipv4);
    } else {
        /* A failure leaves zeros. */
        get_tunnel_key(skb, &key, size, BPF_F_TUNINFO_IPV6);
        __builtin_memcpy(tunnel.remote, key.remote_ipv6, sizeof tunnel.remote);
        flags |= HAS_IPV6_REMOTE;
    }
    tunnel.key = key.tunnel_id;
    if (cpu && !was_delivered(skb, tunnel.remote, cpu)) {
        read_first_option(skb, &tunnel);
        count(skb, (struct arrival) { ETHERNET, true, flags, &tunnel });
    }
    return GO_ON;
}
