/* SPDX-License-Identifier: Apache-2.0 */

#include <config.h>
#include "sketch/hook.h"

const struct sketch_hooks *sketch_hooks;
atomic_bool sketch_counting;
atomic_bool sketch_counting_events;
DEFINE_EXTERN_PER_THREAD_DATA(sketch_current_scope, NULL);

struct sketch_lane *
sketch_hook_lane_create(const struct dp_netdev_pmd_thread *pmd,
                        unsigned int core_id)
{
    return sketch_hooks ? sketch_hooks->lane_create(pmd, core_id) : NULL;
}

void
sketch_hook_lane_destroy(struct sketch_lane *lane)
{
    if (lane) {
        sketch_hooks->lane_destroy(lane);
    }
}

uint32_t
sketch_hook_port_add(const struct netdev *netdev)
{
    return sketch_hooks ? sketch_hooks->port_add(netdev) : 0;
}

void
sketch_hook_port_remove(const char *name)
{
    if (sketch_hooks) {
        sketch_hooks->port_remove(name);
    }
}
