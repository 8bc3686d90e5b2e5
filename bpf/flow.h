/* SPDX-License-Identifier: Apache-2.0 */

/* Tells the flow of a packet that finds the ring full. */

#ifndef FLOW_H
#define FLOW_H 1

#include "headers.h"
#include "kernel.h"
#include "plain.h"
#include "table.h"

INLINE struct walk
start_walk(struct __sk_buff *skb, const struct cpu *cpu, u64 needs, bool hashes)
{
    return (struct walk) {
        .skb = skb,
        .needs = needs,
        .hashes = hashes,
        .keys = &cpu->keys,
        .frame = &cpu->keys.outer,
        .end = skb->len,
    };
}

/* The flow of a packet whose headers have been hashed. */
INLINE struct flow
flow_of(struct walk *w, struct summary summary, const struct tunnel *tunnel)
{
    mix_field(w, summary.ifindex, &w->keys->ifindex);
    mix_field(w, summary.flags << 16 | (summary.vlan & 0xfff), &w->keys->vlan);
    if (tunnel) {
        for (u32 i = 0; i < sizeof *tunnel / 4; i++) {
            mix_field(w, ((const u32 *) tunnel)[i], &w->keys->tunnel[i]);
        }
    }
    return (struct flow) {
        .hash = (w->outer_five_tuple + w->five_tuple + w->fields) | 1,
        .ifindex = summary.ifindex,
        .outer_cell = cell_of(w->is_opened ? w->outer_five_tuple : w->five_tuple),
        .inner_cell = w->is_opened ? cell_of(w->five_tuple) : NO_CELL,
    };
}

/* Hashes the five-tuple of plain TCP or UDP just as a walk does, so that it
 * has one cell.  Returns the offset of the ports, or 0 for any other frame. */
INLINE u64
mix_plain(struct walk *w, struct bytes frame)
{
    u8 *p = frame.start;
    u64 ports;

    if (p + 38 > frame.end) {
        return 0;
    } else if (*(u16 *) (p + 12) == NET16(IPV4) && p[14] == 0x45
               && !(*(u16 *) (p + 20) & NET16(0x1fff))) {
        ports = 34;
        w->proto = p[23];
        w->end = 14 + NET16(*(u16 *) (p + 16));
        w->dport = NET16(*(u16 *) (p + 36));
        mix_ipv4(w, *(u32 *) (p + 26), *(u32 *) (p + 30), w->proto);
        mix_ports(w, *(u16 *) (p + 34), *(u16 *) (p + 36));
    } else if (*(u16 *) (p + 12) == NET16(IPV6) && p + 58 <= frame.end
               && p[14] >> 4 == 6) {
        ports = 54;
        w->proto = p[20];
        w->end = 54 + NET16(*(u16 *) (p + 18));
        w->dport = NET16(*(u16 *) (p + 56));
        mix_ipv6(w, (u32 *) (p + 22), w->proto);
        mix_ports(w, *(u16 *) (p + 54), *(u16 *) (p + 56));
    } else {
        return 0;
    }

    /* The Ethernet destination tells which tenant a frame is for. */
    if (w->needs & NEEDS_TUNNELS) {
        mix_field(w, *(u32 *) p, &w->frame->ethernet[0]);
        mix_field(w, *(u16 *) (p + 4), &w->frame->ethernet[1]);
    }
    return (w->proto == TCP || w->proto == UDP) && ports + 4 <= w->end ? ports : 0;
}

/* The same, and through VXLAN or Geneve if the reader needs that. */
INLINE u64
mix_innermost(struct walk *w, struct bytes frame)
{
    u64 ports = mix_plain(w, frame), end = w->end, size, inner;
    u8 *header = frame.start + ports + 8;

    if (!ports || !(w->needs & NEEDS_TUNNELS) || w->proto != UDP
        || !is_tunnel_port(w->dport)) {
        return ports;
    }
    size = plain_tunnel((struct bytes) { header, frame.end }, w->dport);
    if (!size || header + 16 > frame.end) {
        return 0;
    }
    mix_field(w, *(u32 *) (header + 4) & 0xffffff, &w->keys->vni);
    if (size > 8) {
        mix_field(w, *(u32 *) (header + 8), &w->keys->option[0]);
        mix_field(w, *(u32 *) (header + 12), &w->keys->option[1]);
    }
    enter_tunnel(w);
    inner = mix_plain(w, (struct bytes) { header + size, frame.end });
    ports += 8 + size + inner;
    return inner && ports + 4 <= end ? ports : 0;
}

#endif
