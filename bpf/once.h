/* SPDX-License-Identifier: Apache-2.0 */

/* Recognises the packets of the switch's tunnels, so that they count once.
 *
 * A tunnel's packet may reach the host through a port, which counts it, or by
 * another interface.  Routes cannot tell which, since they need not be
 * symmetric, and a mark on the packet could disturb forwarding.  So one program
 * notes when each remote host's packets last came through a port, and the one
 * behind the tunnel looks at that. */

#ifndef ONCE_H
#define ONCE_H 1

#include "headers.h"
#include "kernel.h"

enum { IPV6_FRAGMENT = 44, ESP = 50, ESP_IN_UDP_PORT = 4500 };

/* Far longer than a packet takes from a port to the end of its tunnel. */
#define DELIVERY_NS 1000000000

/* A remote's value is the time of its last delivery. */
struct map_definition sketch_facts SECTION("maps") = {
    BPF_MAP_TYPE_HASH, sizeof(struct fact), sizeof(u64), 1 << 16,
    BPF_F_NO_PREALLOC,
};

/* A frame's first IP packet. */
struct outer {
    u32 src[4];
    u32 dst[4];
    u32 proto;                  /* ESP also if that is in UDP. */
    u32 dport;                  /* UDP's, or else 0. */
    u32 id;                     /* Of a fragment. */
    bool is_fragment;
    bool is_later_fragment;
};

INLINE bool
is_fact(u32 kind, u32 first, u32 second)
{
    struct fact fact = { kind, { first, second } };

    return map_lookup(&sketch_facts, &fact);
}

INLINE u64 *
fact_about(u32 kind, const u32 address[4])
{
    struct fact fact = { kind, { address[0], address[1], address[2], address[3] } };

    return map_lookup(&sketch_facts, &fact);
}

/* Also true if a tunnel lets its flows choose the address. */
INLINE bool
is_remote(u32 kind, const u32 address[4])
{
    return fact_about(kind, address) || is_fact(kind, 0, 0);
}

INLINE u64 *
last_delivery(const u32 remote[4])
{
    struct fact others = { FACT_OTHER_REMOTES, {} };

    return fact_about(FACT_REMOTE, remote) ?: map_lookup(&sketch_facts, &others);
}

INLINE u32
segments_of(struct __sk_buff *skb)
{
    return skb->gso_segs ?: 1;
}

/* Each of these returns the offset of what follows the header, or 0. */

INLINE u32
read_outer_ipv4(struct __sk_buff *skb, struct outer *outer)
{
    struct ipv4 ip;

    if (!read_header(skb, 14, &ip, sizeof ip)) {
        return 0;
    }
    outer->src[0] = ip.src;
    outer->dst[0] = ip.dst;
    outer->proto = ip.proto;
    outer->id = ip.id;
    outer->is_fragment = ip.fragment & NET16(0x3fff);
    outer->is_later_fragment = ip.fragment & NET16(0x1fff);
    return 14 + (ip.start & 0xf) * 4;
}

INLINE u32
read_outer_ipv6(struct __sk_buff *skb, struct outer *outer)
{
    struct { u8 next, unused; u16 offset; u32 id; } fragment;
    struct ipv6 ip;

    if (!read_header(skb, 14, &ip, sizeof ip)) {
        return 0;
    }
    __builtin_memcpy(outer->src, ip.addresses, sizeof outer->src);
    __builtin_memcpy(outer->dst, ip.addresses + 4, sizeof outer->dst);
    outer->proto = ip.next;
    if (ip.next != IPV6_FRAGMENT) {
        return 54;
    } else if (!read_header(skb, 54, &fragment, sizeof fragment)) {
        return 0;
    }
    outer->proto = fragment.next;
    outer->id = fragment.id;
    outer->is_fragment = true;
    outer->is_later_fragment = fragment.offset & NET16(0xfff8);
    return 54 + sizeof fragment;
}

/* Returns false for a packet that no tunnel can have sent. */
INLINE bool
read_outer(struct __sk_buff *skb, struct outer *outer)
{
    struct { u16 sport, dport; u32 unused, first_word; } udp;
    u32 type = NET16(skb->protocol);
    u32 at = (type == IPV4 ? read_outer_ipv4(skb, outer)
              : type == IPV6 ? read_outer_ipv6(skb, outer) : 0);

    if (!at) {
        return false;
    } else if (outer->proto != UDP || outer->is_later_fragment) {
        return outer->proto == UDP || outer->proto == GRE || outer->proto == ESP;
    } else if (!read_header(skb, at, &udp, sizeof udp)) {
        return false;
    }
    outer->dport = NET16(udp.dport);

    /* By RFC 3948, the key exchange on this port starts with zeros. */
    if ((outer->dport == ESP_IN_UDP_PORT || NET16(udp.sport) == ESP_IN_UDP_PORT)
        && udp.first_word) {
        outer->proto = ESP;
    }
    return true;
}

/* Whether a packet that the host has made is one of the switch's tunnels'. */
INLINE bool
leaves_in_tunnel(struct __sk_buff *skb, struct cpu *cpu)
{
    struct outer outer = {};
    bool is_tunnel;
    u64 packet;

    if (!read_outer(skb, &outer)) {
        return false;
    }

    /* One CPU sends a packet's fragments one after the other. */
    packet = (u64) (outer.dst[0] ^ outer.dst[3]) << 32 | outer.id;
    if (outer.is_later_fragment) {
        return cpu->fragmented == packet;
    } else if (outer.proto != ESP) {
        is_tunnel = is_fact(FACT_TUNNEL, outer.proto, outer.dport);
    } else if (!(is_tunnel = is_remote(FACT_ENCRYPTED_REMOTE, outer.dst))
               && is_remote(FACT_REMOTE, outer.dst)) {
        cpu->tunnels.unexplained++;
    }
    if (outer.is_fragment) {
        cpu->fragmented = is_tunnel ? packet : 0;
    }
    return is_tunnel;
}

/* Notes a counted packet that will come out of a tunnel. */
INLINE void
note_delivery(struct __sk_buff *skb, struct cpu *cpu)
{
    struct outer outer = {};
    u64 *last, now;

    if (!read_outer(skb, &outer) || outer.is_later_fragment
        || !(outer.proto == ESP ? is_remote(FACT_REMOTE, outer.src)
             : is_fact(FACT_TUNNEL, outer.proto, outer.dport))
        || !fact_about(FACT_OWN_ADDRESS, outer.dst)
        || !(last = last_delivery(outer.src))) {
        return;
    }
    cpu->tunnels.delivered += segments_of(skb);
    cpu->tunnels.encrypted += outer.proto == ESP;

    /* All CPUs read this word, so it is written only when the clock ticks. */
    now = coarse_ns();
    if (READ_ONCE(*last) != now) {
        WRITE_ONCE(*last, now);
    }
}

/* Whether a packet that comes out of a tunnel has been counted. */
INLINE bool
was_delivered(struct __sk_buff *skb, const u32 remote[4], struct cpu *cpu)
{
    u64 *last = last_delivery(remote);

    if (!last || READ_ONCE(*last) + DELIVERY_NS < coarse_ns()) {
        return false;
    }
    cpu->tunnels.skipped += segments_of(skb);
    return true;
}

#endif
