/* SPDX-License-Identifier: Apache-2.0 */

/* Records for the frames that make up nearly all traffic.  They are read in
 * place, since each call of the kernel's costs as much as all of this. */

#ifndef PLAIN_H
#define PLAIN_H 1

#include "headers.h"
#include "kernel.h"

/* IPv6 in Geneve with one option over IPv6, and 40 bytes behind it. */
#define MAX_PLAIN 176

/* Writes the short record if the packet is plain IPv4. */
INLINE bool
write_short(struct bytes frame, struct summary summary,
            struct short_record *record)
{
    u8 *p = frame.start;

    if (p + 38 > frame.end || *(u16 *) (p + 12) != NET16(IPV4) || p[14] != 0x45
        || NET16(*(u16 *) (p + 16)) < 24 || *(u16 *) (p + 20) & NET16(0x1fff)) {
        return false;
    }
    summary.flags |= IS_SHORT;
    record->summary = summary;
    record->ip[0] = *(u64 *) (p + 22);
    record->ip[1] = *(u64 *) (p + 30);
    return true;
}

/* Returns the offset of the TCP or UDP header in an untagged Ethernet frame,
 * or 0 if it has another shape.  'port' is UDP's destination, or else 0. */
INLINE u64
plain_transport(struct bytes frame, u32 *port)
{
    u8 *p = frame.start;

    if (p + 38 > frame.end) {
        return 0;
    } else if (*(u16 *) (p + 12) == NET16(IPV4)) {
        *port = p[23] == UDP ? NET16(*(u16 *) (p + 36)) : 0;
        return p[14] == 0x45 && (p[23] == TCP || p[23] == UDP) ? 34 : 0;
    } else if (*(u16 *) (p + 12) == NET16(IPV6) && p + 58 <= frame.end) {
        *port = p[20] == UDP ? NET16(*(u16 *) (p + 56)) : 0;
        return p[20] == TCP || p[20] == UDP ? 54 : 0;
    }
    return 0;
}

/* Returns the size of the header of VXLAN, or of Geneve with at most one
 * option, or else 0. */
INLINE u64
plain_tunnel(struct bytes header, u32 port)
{
    u8 *p = header.start;

    if (p + 4 > header.end) {
        return 0;
    } else if (port == VXLAN_PORT || port == LINUX_VXLAN_PORT) {
        return p[0] & 0x08 ? 8 : 0;
    } else if (port == GENEVE_PORT && !(p[0] & ~2)
               && *(u16 *) (p + 2) == NET16(ETHERNET)) {
        return p[0] ? 16 : 8;
    }
    return 0;
}

/* As plain_transport(), and with 'opens' for the frame in such a tunnel. */
INLINE u64
innermost_transport(struct bytes frame, bool opens)
{
    u32 port = 0;
    u64 at = plain_transport(frame, &port), size, inner;

    if (!at || !opens || !is_tunnel_port(port)) {
        return at;
    }
    size = plain_tunnel((struct bytes) { frame.start + at + 8, frame.end }, port);
    if (!size) {
        return 0;
    }
    at += 8 + size;
    inner = plain_transport((struct bytes) { frame.start + at, frame.end }, &port);
    return inner ? at + inner : 0;
}

/* Copies the frame's first 'size' bytes, if they lie in one piece. */
INLINE bool
copy_plain(struct bytes frame, u64 size, u8 *to)
{
    u64 last = size - 8;

    FORGET_BOUNDS(last);
    if (last > MAX_PLAIN - 8 || frame.start + last + 8 > frame.end) {
        return false;
    }
    *(u64 *) (to + last) = *(u64 *) (frame.start + last);
#pragma unroll
    for (u64 at = 0; at < MAX_PLAIN - 8; at += 8) {
        u8 *from = frame.start + at;

        FORGET_BOUNDS(from);
        if (at >= last || from + 8 > frame.end) {
            break;
        }
        *(u64 *) (to + at) = *(u64 *) from;
    }
    return true;
}

#endif
