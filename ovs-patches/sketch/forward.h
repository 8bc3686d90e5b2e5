/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_FORWARD_H
#define SKETCH_FORWARD_H 1

struct ovs_sketch_switch;

/* Call after monitors were configured or a lane was made.  Any thread may. */
void sketch_forward_wake(struct ovs_sketch_switch *);

#endif /* sketch/forward.h */
