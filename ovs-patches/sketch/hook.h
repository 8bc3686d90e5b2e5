/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_HOOK_H
#define SKETCH_HOOK_H 1

/* The userspace datapath's side of ovs-sketch.
 *
 * The datapath calls through a table that ovs-vswitchd fills in, so that no
 * other program that uses libopenvswitch has to link with libovs_sketch. */

#include <stdint.h>

#include "compiler.h"
#include "ovs-atomic.h"

struct dp_packet_batch;
struct netdev;
struct netdev_stats;
struct ovs_sketch_lane;

struct sketch_hooks {
    /* 'core_id' is OVS_CORE_UNSPEC for the non-PMD thread. */
    struct ovs_sketch_lane *(*lane_create)(unsigned int core_id);
    void (*lane_destroy)(struct ovs_sketch_lane *);
    uint32_t (*port_add)(const struct netdev *);
    void (*port_remove)(const char *name);
    void (*receive)(struct ovs_sketch_lane *, uint32_t port,
                    const struct dp_packet_batch *);
};

/* Written once by the main thread, before any datapath exists.  Null in a
 * build without --with-sketch. */
extern const struct sketch_hooks *sketch_hooks;

/* True while any monitor is configured.  Written by the main thread. */
extern atomic_bool sketch_counting;

struct ovs_sketch_lane *sketch_hook_lane_create(unsigned int core_id);
void sketch_hook_lane_destroy(struct ovs_sketch_lane *);
uint32_t sketch_hook_port_add(const struct netdev *);
void sketch_hook_port_remove(const char *name);

/* Defined in lib/dpif-netdev.c.  No PMD thread may call it. */
int dpif_netdev_sketch_send(const char *name, struct dp_packet_batch *,
                            struct netdev_stats *);

/* Counts a batch that was just received.  Only the thread that owns 'lane'
 * may call this. */
static inline void
sketch_hook_receive(struct ovs_sketch_lane *lane, uint32_t port,
                    const struct dp_packet_batch *batch)
{
    bool counting;

    atomic_read_relaxed(&sketch_counting, &counting);
    if (counting) {
        sketch_hooks->receive(lane, port, batch);
    }
}

#endif /* sketch/hook.h */
