/* SPDX-License-Identifier: Apache-2.0 */

#ifndef SKETCH_COMMANDS_H
#define SKETCH_COMMANDS_H 1

struct ovs_sketch_switch;

void sketch_commands_init(struct ovs_sketch_switch *);
void sketch_commands_run(void);
void sketch_commands_wait(void);

#endif /* sketch/commands.h */
