/* SPDX-License-Identifier: Apache-2.0 */

/* The little that the program uses of the kernel's interface. */

#ifndef KERNEL_H
#define KERNEL_H 1

#include <linux/bpf.h>
#include <stdbool.h>
#include <stddef.h>

#include "layout.h"

#define INLINE static inline __attribute__((always_inline))
#define SECTION(NAME) __attribute__((section(NAME), used))
#define ALIGNED __attribute__((aligned(4)))
#define READ_ONCE(X) (*(volatile __typeof__(X) *) &(X))
#define WRITE_ONCE(X, VALUE) (READ_ONCE(X) = (VALUE))
#define BARRIER() __asm__ volatile("" ::: "memory")

/* Keeps the compiler from dropping a check that only the verifier needs. */
#define FORGET_BOUNDS(X) __asm__ volatile("" : "+r"(X))

/* The object is for little-endian hosts. */
#define NET16(X) __builtin_bswap16(X)

/* Lets the next program or filter decide, under both tcx and clsact. */
#define GO_ON (-1)

struct map_definition {
    u32 type;
    u32 key_size;
    u32 value_size;
    u32 max_entries;
    u32 flags;
};

static void *(*const map_lookup)(void *map, const void *key) =
    (void *) BPF_FUNC_map_lookup_elem;
static u64 (*const monotonic_ns)(void) = (void *) BPF_FUNC_ktime_get_ns;
static u64 (*const coarse_ns)(void) = (void *) BPF_FUNC_ktime_get_coarse_ns;
static u32 (*const this_cpu)(void) = (void *) BPF_FUNC_get_smp_processor_id;
static long (*const load_bytes)(struct __sk_buff *, u32 at, void *, u32 size) =
    (void *) BPF_FUNC_skb_load_bytes;
static long (*const get_tunnel_key)(struct __sk_buff *, struct bpf_tunnel_key *,
                                    u32 size, u64 flags) =
    (void *) BPF_FUNC_skb_get_tunnel_key;
static long (*const get_tunnel_options)(struct __sk_buff *, void *, u32 size) =
    (void *) BPF_FUNC_skb_get_tunnel_opt;

/* The part of a packet that lies in one piece. */
struct bytes {
    u8 *start;
    u8 *end;
};

INLINE struct bytes
bytes_of(struct __sk_buff *skb)
{
    return (struct bytes) { (u8 *) (long) skb->data, (u8 *) (long) skb->data_end };
}

/* Copies a header to a place that is aligned to 4 bytes.  It reads in place
 * where it can, since a call of the kernel's costs far more. */
INLINE bool
read_header(struct __sk_buff *skb, u64 at, void *to, u32 size)
{
    struct bytes frame = bytes_of(skb);

    FORGET_BOUNDS(at);
    if (at > MAX_BODY || frame.start + at + size > frame.end) {
        return !load_bytes(skb, at, to, size);
    }
    __builtin_memcpy((u32 *) to, (u32 *) (frame.start + at), size);
    return true;
}

#endif
