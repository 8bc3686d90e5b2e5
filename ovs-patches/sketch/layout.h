/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_LAYOUT_H
#define SKETCH_LAYOUT_H 1

/* How the library reads a struct dp_packet. */

#include <ovs_sketch.h>

extern const struct ovs_sketch_layout sketch_layout;

/* Returns how many of the bytes of a struct dp_packet are contiguous. */
uint32_t sketch_stored_size(const void *packet);

#endif /* sketch/layout.h */
