/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_HOOK_H
#define SKETCH_HOOK_H 1

/* The userspace datapath's side of ovs-sketch.
 *
 * The datapath calls through a table that ovs-vswitchd fills in, so that no
 * other program that uses libopenvswitch has to link with libovs_sketch. */

#include "sketch/optional.h"

#ifdef HAVE_SKETCH

#include <stdint.h>

#include "compiler.h"
#include "openvswitch/types.h"
#include "ovs-atomic.h"
#include "ovs-thread.h"
#include "sketch/reasons.h"

struct dp_netdev_pmd_thread;
struct dp_packet;
struct dp_packet_batch;
struct netdev;
struct netdev_stats;
struct ovs_sketch_lane;
struct sketch_fate;
struct sketch_scope;

/* One polling thread's way into the monitors.  Only the thread that runs 'pmd'
 * uses it. */
struct sketch_lane {
    struct ovs_sketch_lane *monitors;
    const struct dp_netdev_pmd_thread *pmd;
    unsigned int n_scopes;      /* How many are open. */
    unsigned int n_fates;       /* How many packets have copies. */
    struct sketch_fate *fates;
};

struct sketch_hooks {
    /* 'core_id' is OVS_CORE_UNSPEC for the non-PMD thread. */
    struct sketch_lane *(*lane_create)(const struct dp_netdev_pmd_thread *,
                                       unsigned int core_id);
    void (*lane_destroy)(struct sketch_lane *);
    uint32_t (*port_add)(const struct netdev *);
    void (*port_remove)(const char *name);
    void (*receive)(struct sketch_lane *, uint32_t port,
                    const struct dp_packet_batch *);

    /* sketch/events.c describes these.  They are null without events.patch. */
    void (*upcall)(struct sketch_scope *, const struct dp_packet *);
    void (*drop)(struct sketch_scope *, struct dp_packet *const *, size_t n,
                 enum sketch_reason, bool freed);
    void (*copy)(struct sketch_scope *, struct dp_packet *);
    void (*deliver)(struct sketch_scope *, struct dp_packet *const *,
                    size_t n);
    void (*settle)(struct sketch_scope *);
};

/* Written once by the main thread, before any datapath exists.  Null in other
 * programs than ovs-vswitchd. */
extern const struct sketch_hooks *sketch_hooks;

/* True while any monitor runs, and while one counts drops or upcalls.  Written
 * by the main thread. */
extern atomic_bool sketch_counting;
extern atomic_bool sketch_counting_events;

/* The innermost scope of this thread, or null if it counts no drops or upcalls
 * at the moment. */
DECLARE_EXTERN_PER_THREAD_DATA(struct sketch_scope *, sketch_current_scope);

struct sketch_lane *sketch_hook_lane_create(
    const struct dp_netdev_pmd_thread *, unsigned int core_id);
void sketch_hook_lane_destroy(struct sketch_lane *);
uint32_t sketch_hook_port_add(const struct netdev *);
void sketch_hook_port_remove(const char *name);

/* Defined in sketch/datapath.h.  No PMD thread may send this way. */
int dpif_netdev_sketch_send(const char *name, struct dp_packet_batch *,
                            struct netdev_stats *);
uint32_t dpif_netdev_sketch_port(const struct dp_netdev_pmd_thread *,
                                 odp_port_t);

/* Counts a batch that was just received. */
static inline void
sketch_hook_receive(struct sketch_lane *lane, uint32_t port,
                    const struct dp_packet_batch *batch)
{
    bool counting;

    atomic_read_relaxed(&sketch_counting, &counting);
    if (counting && lane) {
        sketch_hooks->receive(lane, port, batch);
    }
}

#endif /* HAVE_SKETCH */

#endif /* sketch/hook.h */
