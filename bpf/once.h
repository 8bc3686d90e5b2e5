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
    struct path path;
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
    outer->path.src[0] = ip.src;
    outer->path.dst[0] = ip.dst;
    outer->path.proto = ip.proto;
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
    __builtin_memcpy(outer->path.src, ip.addresses, sizeof outer->path.src);
    __builtin_memcpy(outer->path.dst, ip.addresses + 4, sizeof outer->path.dst);
    outer->path.proto = ip.next;
    if (ip.next != IPV6_FRAGMENT) {
        return 54;
    } else if (!read_header(skb, 54, &fragment, sizeof fragment)) {
        return 0;
    }
    outer->path.proto = fragment.next;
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
    } else if (outer->path.proto != UDP || outer->is_later_fragment) {
        return (outer->path.proto == UDP || outer->path.proto == GRE
                || outer->path.proto == ESP);
    } else if (!read_header(skb, at, &udp, sizeof udp)) {
        return false;
    }
    outer->path.dport = NET16(udp.dport);

    /* By RFC 3948, the key exchange on this port starts with zeros. */
    if ((outer->path.dport == ESP_IN_UDP_PORT
         || NET16(udp.sport) == ESP_IN_UDP_PORT) && udp.first_word) {
        outer->path.proto = ESP;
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
    packet = (u64) (outer.path.dst[0] ^ outer.path.dst[3]) << 32 | outer.id;
    if (outer.is_later_fragment) {
        return cpu->fragmented == packet;
    } else if (outer.path.proto != ESP) {
        is_tunnel = is_fact(FACT_TUNNEL, outer.path.proto, outer.path.dport);
    } else if (!(is_tunnel = is_remote(FACT_ENCRYPTED_REMOTE, outer.path.dst))
               && is_remote(FACT_REMOTE, outer.path.dst)) {
        cpu->tunnels.unexplained++;
    }
    if (outer.is_fragment) {
        cpu->fragmented = is_tunnel ? packet : 0;
    }
    return is_tunnel;
}

/* Looking up facts costs more than all else here, so each CPU keeps what it
 * has found for the remotes that it saw last. */
INLINE struct delivery *
recent_delivery(struct cpu *cpu, const u32 remote[4])
{
    u32 folded = remote[0] ^ remote[1] ^ remote[2] ^ remote[3];
    u32 hash = __builtin_bswap32(folded) * 0x9e3779b1;

    return &cpu->recent[hash >> (32 - RECENT_BITS)];
}

INLINE bool
is_same_address(const u32 a[4], const u32 b[4])
{
    return !((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]));
}

INLINE bool
is_same_path(const struct path *a, const struct path *b)
{
    return (is_same_address(a->src, b->src) && is_same_address(a->dst, b->dst)
            && a->proto == b->proto && a->dport == b->dport);
}

/* Notes a counted packet that will come out of a tunnel. */
INLINE void
note_delivery(struct __sk_buff *skb, struct cpu *cpu)
{
    struct outer outer = {};
    const struct path *path = &outer.path;
    struct delivery *recent;
    u64 *last, now;

    if (!read_outer(skb, &outer) || outer.is_later_fragment) {
        return;
    }

    /* The facts are read anew whenever the clock ticks. */
    recent = recent_delivery(cpu, path->src);
    now = coarse_ns();
    if (recent->time_ns != now || !is_same_path(&recent->path, path)) {
        if (!(path->proto == ESP ? is_remote(FACT_REMOTE, path->src)
              : is_fact(FACT_TUNNEL, path->proto, path->dport))
            || !fact_about(FACT_OWN_ADDRESS, path->dst)
            || !(last = last_delivery(path->src))) {
            return;
        }
        *recent = (struct delivery) { *path, now };

        /* All CPUs read this word, so it is written only if it changes. */
        if (READ_ONCE(*last) != now) {
            WRITE_ONCE(*last, now);
        }
    }
    cpu->tunnels.delivered += segments_of(skb);
    cpu->tunnels.encrypted += path->proto == ESP;
}

/* Whether a packet that comes out of a tunnel has been counted. */
INLINE bool
was_delivered(struct __sk_buff *skb, const u32 remote[4], struct cpu *cpu)
{
    struct delivery *recent = recent_delivery(cpu, remote);
    u64 *last, now = coarse_ns();

    if (!is_same_address(recent->path.src, remote)
        || recent->time_ns + DELIVERY_NS < now) {
        /* Another CPU may have delivered it. */
        last = last_delivery(remote);
        if (!last || READ_ONCE(*last) + DELIVERY_NS < now) {
            return false;
        }
    }
    cpu->tunnels.skipped += segments_of(skb);
    return true;
}

#endif
