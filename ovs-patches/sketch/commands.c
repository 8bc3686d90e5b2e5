/* SPDX-License-Identifier: Apache-2.0 */

/* The "sketch/" unixctl commands.
 *
 * A query can merge many epochs, so a thread of its own works out the reply.
 * The main thread sends it, because only it may touch a connection. */

#include <config.h>
#include "sketch/commands.h"

#include <limits.h>
#include <ovs_sketch.h>
#include <string.h>

#include "coverage.h"
#include "guarded-list.h"
#include "latch.h"
#include "openvswitch/json.h"
#include "openvswitch/list.h"
#include "openvswitch/poll-loop.h"
#include "ovs-rcu.h"
#include "ovs-thread.h"
#include "sketch/losses.h"
#include "svec.h"
#include "unixctl.h"
#include "util.h"

COVERAGE_DEFINE(sketch_command);
COVERAGE_DEFINE(sketch_command_refused);

/* Commands that arrive while this many are waiting are refused. */
#define SKETCH_MAX_PENDING 64

/* Belongs to the thread that last took it from a queue. */
struct sketch_request {
    struct ovs_list list_node;
    struct unixctl_conn *conn;
    struct svec words;
    int error;
    char *reply;
};

struct sketch_queue {
    struct guarded_list requests;
    struct latch nonempty;
};

/* Both are set up by the first command. */
static struct sketch_queue pending;     /* Main thread to query thread. */
static struct sketch_queue answered;    /* Query thread to main thread. */

/* The requests that have no reply yet.  Used by the main thread alone. */
static size_t n_open;

static void
sketch_queue_init(struct sketch_queue *queue)
{
    guarded_list_init(&queue->requests);
    latch_init(&queue->nonempty);
}

static void
sketch_queue_push(struct sketch_queue *queue, struct sketch_request *request)
{
    guarded_list_push_back(&queue->requests, &request->list_node, SIZE_MAX);
    latch_set(&queue->nonempty);
}

static void
sketch_queue_take(struct sketch_queue *queue, struct ovs_list *requests)
{
    latch_poll(&queue->nonempty);
    guarded_list_pop_all(&queue->requests, requests);
}

static void *
sketch_query_main(void *sw)
{
    for (;;) {
        struct sketch_request *request;
        struct ovs_list requests;

        /* A slow query must not hold up other threads' RCU callbacks. */
        ovsrcu_quiesce_start();
        sketch_queue_take(&pending, &requests);
        LIST_FOR_EACH_POP (request, list_node, &requests) {
            request->error = ovs_sketch_command(
                sw, request->words.n,
                (const char *const *) request->words.names, &request->reply);
            sketch_queue_push(&answered, request);
        }
        ovsrcu_quiesce_end();

        latch_wait(&pending.nonempty);
        poll_block();
    }
    return NULL;
}

/* Returns true for "ovs-appctl --format json", which came with OVS 3.4. */
static bool
sketch_wants_json(struct unixctl_conn *conn OVS_UNUSED)
{
#ifdef HAVE_UNIXCTL_JSON
    return unixctl_command_get_output_format(conn) == UNIXCTL_OUTPUT_FMT_JSON;
#else
    return false;
#endif
}

/* What is not JSON, such as the help, is wrapped as any command's text is. */
static void
sketch_reply(struct unixctl_conn *conn, const char *reply)
{
#ifdef HAVE_UNIXCTL_JSON
    if (sketch_wants_json(conn)) {
        struct json *json = json_from_string(reply);

        if (json->type == JSON_OBJECT) {
            unixctl_command_reply_json(conn, json);
            return;
        }
        json_destroy(json);
    }
#endif
    unixctl_command_reply(conn, reply);
}

static void
sketch_command_cb(struct unixctl_conn *conn, int argc, const char *argv[],
                  void *sw)
{
    static struct ovsthread_once once = OVSTHREAD_ONCE_INITIALIZER;
    struct sketch_request *request;
    bool has_format = false;

    if (ovsthread_once_start(&once)) {
        sketch_queue_init(&pending);
        sketch_queue_init(&answered);
        ovs_thread_create("sketch_query", sketch_query_main, sw);
        ovsthread_once_done(&once);
    }

    if (n_open >= SKETCH_MAX_PENDING) {
        COVERAGE_INC(sketch_command_refused);
        unixctl_command_reply_error(conn, "too many queries are waiting");
        return;
    }

    if (!strcmp(argv[0], "sketch/show")) {
        sketch_losses_update(sw);
    }

    request = xzalloc(sizeof *request);
    request->conn = conn;
    svec_init(&request->words);
    for (int i = 0; i < argc; i++) {
        svec_add(&request->words, argv[i]);
        has_format |= !strcmp(argv[i], "--json") || !strcmp(argv[i], "--csv");
    }
    if (sketch_wants_json(conn) && !has_format) {
        svec_add(&request->words, "--json");
    }
    COVERAGE_INC(sketch_command);
    n_open++;
    sketch_queue_push(&pending, request);
}

void
sketch_commands_init(struct ovs_sketch_switch *sw)
{
    const char *name;

    for (size_t i = 0; (name = ovs_sketch_command_name(i)); i++) {
        unixctl_command_register(name, "[--help] [OPTION]...", 0, INT_MAX,
                                 sketch_command_cb, sw);
    }
}

void
sketch_commands_run(void)
{
    struct sketch_request *request;
    struct ovs_list requests;

    if (!n_open) {
        return;
    }

    sketch_queue_take(&answered, &requests);
    LIST_FOR_EACH_POP (request, list_node, &requests) {
        if (!request->error) {
            sketch_reply(request->conn, request->reply);
        } else {
            unixctl_command_reply_error(
                request->conn, request->reply
                               ? request->reply
                               : ovs_sketch_strerror(request->error));
        }
        ovs_sketch_string_free(request->reply);
        svec_destroy(&request->words);
        free(request);
        n_open--;
    }
}

void
sketch_commands_wait(void)
{
    if (n_open) {
        latch_wait(&answered.nonempty);
    }
}
