#include "discovery/table_reader.h"

#include "cluster/link.h"
#include "resp/write.h"

#include <stdio.h>

/* After a node has not given its table. The first is for a proxy that has none yet. */
#define SHORT_PAUSE_US (2 * US_PER_S)
#define LONG_PAUSE_US (30 * US_PER_S)

/* Some services allow COMMAND only with a subcommand. */
static const char *const forms[] = {"COMMAND", "COMMAND INFO"};

static void on_table(struct call *call, const struct answer *answer);

/* The edition is asked again with the table, since a module may have come or gone meanwhile. */
static void fetch(struct table_reader *reader, struct node *node, uint32_t form)
{
    struct buffer commands = {0};
    buffer_append(&commands, BYTES(EDITION_COMMANDS));
    resp_command_text(&commands, forms[form]);
    struct call *call =
        call_new(reader->lane, ROUTE_NODE, slice_lend(buffer_bytes(&commands)), on_table, node);
    call->node = node;
    call->replies = EDITION_REPLIES + 1;
    call->index = form;
    flow_send(&reader->flow, call);
    buffer_free(&commands);
}

static void note_trouble(struct table_reader *reader, struct node *node, const char *what,
                         struct bytes detail, const char *advice)
{
    (void)snprintf(reader->trouble, sizeof reader->trouble, "node %.80s %s%.*s%s", node->name, what,
                   (int)MIN_OF(detail.length, 100), detail.data, advice);
    if (reader->editions.catalog)
        log_warning("the command table may be out of date: %s", reader->trouble);
    node->edition.next_fetch_us =
        reader->flow.router->loop->now_us + (reader->editions.catalog ? LONG_PAUSE_US : SHORT_PAUSE_US);
}

/* Returns whether another form of the command may do better. */
static bool take_table(struct table_reader *reader, const struct link *link, struct bytes replies,
                       bool is_last)
{
    struct node *node = link->node;
    struct resp_value hello = resp_next(&replies);
    uint64_t fingerprint = edition_fingerprint(hello, resp_next(&replies));
    struct resp_value table = resp_next(&replies);
    struct bytes version = resp_field(hello, "version").text;
    if (fingerprint == 0)
        return false;
    if (table.type != '*' || table.number == 0) {
        if (is_last)
            note_trouble(reader, node, "did not list its commands: ", table.text,
                         "; the proxy's own user needs +command");
        return !is_last;
    }
    if (!catalog_can_read(table.whole))
        note_trouble(reader, node, version.length > 0 ? "runs version " : "runs an old server", version,
                     ", whose COMMAND has no key specifications; respan needs Redis 7.0 or later, or Valkey");
    if (editions_add(&reader->editions, fingerprint, version, table.whole, reader->flow.router->loop->now_us))
        node->edition.process = link->process;
    else
        note_trouble(reader, node, "has yet another set of commands", BYTES(""),
                     "; bring the nodes to fewer versions and sets of modules");
    return false;
}

static void on_table(struct call *call, const struct answer *answer)
{
    struct table_reader *reader = CONTAINER_OF(call->flow, struct table_reader, flow);
    struct node *node = call->context;
    if (answer->link &&
        take_table(reader, answer->link, answer->reply.bytes, call->index + 1 == COUNT_OF(forms)))
        fetch(reader, node, call->index + 1);
    else
        reader->done(reader, node);
}

void table_reader_check(struct table_reader *reader, const struct link *link, struct node *node,
                        struct bytes replies)
{
    int64_t now_us = reader->flow.router->loop->now_us;
    struct resp_value hello = resp_next(&replies);
    uint64_t fingerprint = edition_fingerprint(hello, resp_next(&replies));
    if (fingerprint == 0)
        return;
    bool is_known = editions_see(&reader->editions, fingerprint, now_us);
    /* Another build, or a renamed command, need not show in the fingerprint. */
    bool has_restarted = fingerprint == node->edition.fingerprint && link->node == node &&
                         node->edition.process != 0 && link->process != 0 &&
                         node->edition.process != link->process;
    node->edition.fingerprint = fingerprint;
    if (is_known && !has_restarted) {
        node->edition.process = link->process;
    } else if (table_reader_is_fetching(reader)) {
        reader->has_put_off |= fingerprint != reader->fetched;
    } else if (now_us >= link->node->edition.next_fetch_us) {
        reader->fetched = fingerprint;
        reader->has_put_off = false;
        fetch(reader, link->node, 0);
    }
}

void table_reader_init(struct table_reader *reader, struct lane *lane, const struct catalog_rules *rules,
                       table_read *done)
{
    *reader = (struct table_reader){.lane = lane, .done = done};
    editions_init(&reader->editions, rules);
    flow_init(&reader->flow, lane->router);
}
