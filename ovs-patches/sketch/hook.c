/* SPDX-License-Identifier: Apache-2.0 */

#include <config.h>
#include "sketch/hook.h"

const struct sketch_hooks *sketch_hooks;
atomic_bool sketch_counting;

struct ovs_sketch_lane *
sketch_hook_lane_create(unsigned int core_id)
{
    return sketch_hooks ? sketch_hooks->lane_create(core_id) : NULL;
}

void
sketch_hook_lane_destroy(struct ovs_sketch_lane *lane)
{
    if (sketch_hooks) {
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
