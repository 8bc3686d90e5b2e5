/* SPDX-License-Identifier: Apache-2.0 */

/* Walks a packet's headers, to find their length and to hash their fields.
 *
 * The reader parses packets for itself.  So this needs to know only the common
 * shapes, and that two packets with one hash have the same fields. */

#ifndef HEADERS_H
#define HEADERS_H 1

#include "kernel.h"

enum { IPV4 = 0x0800, IPV6 = 0x86dd, ETHERNET = 0x6558 };
enum { IPV4_IN_IP = 4, TCP = 6, UDP = 17, IPV6_IN_IP = 41, GRE = 47, SCTP = 132 };
enum { GENEVE_PORT = 6081, VXLAN_PORT = 4789, LINUX_VXLAN_PORT = 8472 };

struct ipv4 {
    u8 start, tos;
    u16 length, id, fragment;
    u8 ttl, proto;
    u16 checksum;
    u32 src, dst;
};

struct ipv6 {
    u16 start, label, length;
    u8 next, hops;
    u32 addresses[8];
};

struct walk {
    struct __sk_buff *skb;
    u64 needs;
    bool hashes;
    const struct keys *keys;
    const struct frame_keys *frame; /* Those for the frame that it is in. */
    u32 at;
    u32 end;                    /* Of the IP packet. */

    /* Of the last IP packet that was reached. */
    u32 transport;
    u32 proto;                  /* 0 if nothing follows that can be read. */
    u32 dport;
    u64 five_tuple;

    u64 outer_five_tuple;       /* Set if a tunnel was opened. */
    bool is_opened;
    u64 fields;                 /* All but the five-tuples. */
};

INLINE void
mix_tuple(struct walk *w, u32 word, const u64 *key)
{
    if (w->hashes) {
        w->five_tuple += word * *key;
    }
}

INLINE void
mix_field(struct walk *w, u32 word, const u64 *key)
{
    if (w->hashes) {
        w->fields += word * *key;
    }
}

INLINE void
mix_ipv4(struct walk *w, u32 src, u32 dst, u32 proto)
{
    mix_tuple(w, src, &w->frame->addresses[0]);
    mix_tuple(w, dst, &w->frame->addresses[1]);
    mix_tuple(w, 0x400 | proto, &w->frame->proto);
}

INLINE void
mix_ipv6(struct walk *w, const u32 addresses[8], u32 proto)
{
#pragma unroll
    for (int i = 0; i < 8; i++) {
        mix_tuple(w, addresses[i], &w->frame->addresses[i]);
    }
    mix_tuple(w, 0x600 | proto, &w->frame->proto);
}

INLINE void
mix_ports(struct walk *w, u16 sport, u16 dport)
{
    mix_tuple(w, (u32) dport << 16 | sport, &w->frame->ports);
}

/* Goes on to the frame inside a tunnel. */
INLINE void
enter_tunnel(struct walk *w)
{
    w->is_opened = true;
    w->outer_five_tuple = w->five_tuple;
    w->five_tuple = 0;
    w->frame = &w->keys->inner;
}

INLINE bool
peek(const struct walk *w, void *to, u32 size)
{
    return w->at + size <= w->end && read_header(w->skb, w->at, to, size);
}

INLINE bool
is_tunnel_port(u32 port)
{
    /* The others are GTP-U, GRE in UDP, VXLAN-GPE and MPLS. */
    return port == GENEVE_PORT || port == VXLAN_PORT || port == LINUX_VXLAN_PORT
           || port == 2152 || port == 4754 || port == 4790 || port == 6635;
}

/* Returns the type of what follows, or 0. */
INLINE u32
walk_ethernet(struct walk *w)
{
    struct { u32 addresses[3]; u16 type; } ethernet;
    struct { u16 tag, type; } ALIGNED vlan;

    if (!peek(w, &ethernet, 14)) {
        return 0;
    }
    w->at += 14;
    for (int i = 0; i < 3; i++) {
        mix_field(w, ethernet.addresses[i], &w->frame->ethernet[i]);
    }
    if (ethernet.type != NET16(0x8100) && ethernet.type != NET16(0x88a8)) {
        return NET16(ethernet.type);
    }
    if (!peek(w, &vlan, sizeof vlan)) {
        return 0;
    }
    w->at += sizeof vlan;
    mix_field(w, NET16(vlan.tag) & 0xfff, &w->frame->vlan);
    return NET16(vlan.type);
}

/* A merged packet of over 64 KiB has a length of 0. */
INLINE void
end_after(struct walk *w, u32 length)
{
    if (length && w->at + length < w->end) {
        w->end = w->at + length;
    }
}

INLINE bool
walk_ipv4(struct walk *w)
{
    struct ipv4 ip;

    if (!peek(w, &ip, sizeof ip) || ip.start < 0x45 || ip.start > 0x4f) {
        return false;
    }
    end_after(w, NET16(ip.length));
    w->at += (ip.start & 0xf) * 4;
    w->proto = ip.fragment & NET16(0x1fff) ? 0 : ip.proto;
    mix_field(w, ip.tos >> 2 | w->proto << 8, &w->frame->dscp);
    mix_ipv4(w, ip.src, ip.dst, ip.proto);
    return w->at <= w->end;
}

INLINE bool
walk_ipv6(struct walk *w)
{
    struct ipv6 ip;

    if (!peek(w, &ip, sizeof ip) || NET16(ip.start) >> 12 != 6) {
        return false;
    }
    w->at += sizeof ip;
    end_after(w, NET16(ip.length));
    w->proto = ip.next;
    mix_field(w, NET16(ip.start) >> 6, &w->frame->dscp);
    mix_ipv6(w, ip.addresses, ip.next);

    /* These are extension headers. */
    return ip.next != 0 && ip.next != 43 && ip.next != 44 && ip.next != 60;
}

INLINE bool
walk_ports(struct walk *w)
{
    struct { u16 sport, dport, numbers[4], flags; } ALIGNED header;

    if (w->proto == TCP) {
        if (!peek(w, &header, sizeof header)) {
            return false;
        }
        w->at += (NET16(header.flags) >> 12) * 4;
        if (w->needs & NEEDS_DETAILS) {
            mix_field(w, NET16(header.flags) & 0xfff, &w->frame->tcp_flags);
        }
    } else if (w->proto == UDP || w->proto == SCTP) {
        if (!peek(w, &header, 4)) {
            return false;
        }
        w->at += 8;
    } else {
        return true;
    }
    w->dport = NET16(header.dport);
    mix_ports(w, header.sport, header.dport);
    return true;
}

/* Walks from a header of this type to the end of the transport header.
 * Returns whether the shape is known. */
INLINE bool
walk_packet(struct walk *w, u32 type)
{
    w->proto = w->dport = 0;
    if (type == ETHERNET) {
        type = walk_ethernet(w);
    }
    mix_field(w, type, &w->frame->type);
    if (type != IPV4 && type != IPV6) {
        /* ARP, RARP, LACP and LLDP have no more fields. */
        w->transport = w->at;
        return type == 0x0806 || type == 0x8035 || type == 0x8809
               || type == 0x88cc;
    }
    if (!(type == IPV4 ? walk_ipv4(w) : walk_ipv6(w))) {
        return false;
    }
    w->transport = w->at;
    return walk_ports(w);
}

/* Each of these returns the type of what the tunnel carries, or 0. */

INLINE u32
walk_udp_tunnel(struct walk *w)
{
    struct { u8 start, flags; u16 type; u32 vni; } header;
    u32 option[2];

    if (!peek(w, &header, sizeof header)) {
        return 0;
    }
    w->at += sizeof header;
    mix_field(w, header.vni & 0xffffff, &w->keys->vni);
    if (w->dport == VXLAN_PORT || w->dport == LINUX_VXLAN_PORT) {
        return header.start & 0x08 ? ETHERNET : 0;
    }
    if (w->dport != GENEVE_PORT || header.start > 0x3f
        || header.type != NET16(ETHERNET)) {
        return 0;
    }
    if (header.start >= 2 && peek(w, option, sizeof option)) {
        mix_field(w, option[0], &w->keys->option[0]);
        mix_field(w, option[1], &w->keys->option[1]);
    }
    w->at += header.start * 4;
    return ETHERNET;
}

INLINE u32
walk_gre(struct walk *w)
{
    enum { CHECKSUM = 0x8000, KEY = 0x2000, SEQUENCE = 0x1000 };
    struct { u16 flags, type; } ALIGNED header;
    u32 flags, type, key = 0;

    if (!peek(w, &header, sizeof header)) {
        return 0;
    }
    flags = NET16(header.flags);
    type = NET16(header.type);
    w->at += flags & CHECKSUM ? 8 : 4;
    if (flags & ~(CHECKSUM | KEY | SEQUENCE)
        || (flags & KEY && !peek(w, &key, sizeof key))) {
        return 0;
    }
    w->at += (flags & KEY ? 4 : 0) + (flags & SEQUENCE ? 4 : 0);
    mix_field(w, key, &w->keys->vni);
    return type == ETHERNET || type == IPV4 || type == IPV6 ? type : 0;
}

/* As walk_packet(), and with 'opens' through one tunnel too. */
INLINE bool
walk_frame(struct walk *w, u32 type, bool opens)
{
    if (!walk_packet(w, type)) {
        return false;
    } else if (!opens) {
        return true;
    } else if (w->proto == UDP && is_tunnel_port(w->dport)) {
        type = walk_udp_tunnel(w);
    } else if (w->proto == GRE) {
        type = walk_gre(w);
    } else if (w->proto == IPV4_IN_IP || w->proto == IPV6_IN_IP) {
        type = w->proto == IPV4_IN_IP ? IPV4 : IPV6;
    } else {
        /* These carry MPLS and Ethernet. */
        return w->proto != 137 && w->proto != 143;
    }
    enter_tunnel(w);
    mix_field(w, w->at, &w->keys->overhead);
    return type && walk_packet(w, type);
}

#endif
