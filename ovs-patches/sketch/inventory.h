/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_INVENTORY_H
#define SKETCH_INVENTORY_H 1

struct ovs_sketch_switch;
struct ovsdb_idl;

/* Only the main thread calls these. */
void sketch_inventory_init(struct ovsdb_idl *);
void sketch_inventory_run(struct ovs_sketch_switch *);
void sketch_inventory_wait(void);

#endif /* sketch/inventory.h */
