#include "discovery/open_access.h"

#include "base/random.h"
#include "cluster/handshake.h"
#include "resp/value.h"
#include "resp/write.h"

#include <inttypes.h>
#include <stdio.h>

/* A certificate may sign every link in, and then only refused passwords tell that a node is still closed. */
#define CERTIFICATE_PAUSE_US (60 * US_PER_S)

static void ask(struct access_probe *probe, struct lane *lane, struct node *node, uint32_t index,
                struct bytes command, call_done *done)
{
    struct call *call = call_new(lane, ROUTE_NODE, slice_lend(command), done, node);
    call->node = node;
    call->index = index;
    call->framing = lane == &probe->inside ? FRAMING_AUTH : FRAMING_COUNTED;
    flow_send(probe->flow, call);
}

static void judge(struct node *node, const struct router *router, struct bytes verdict)
{
    struct node_access *access = &node->access;
    bool has_certificate = handshake_shows_certificate(router->config);
    bool is_proof = bytes_equal(verdict, RESP_OK);
    /* Without AUTH, a new link that was served has to do. */
    access->is_open = is_proof || (access->served_outsider && !has_certificate &&
                                   bytes_start_with(verdict, "-ERR unknown command"));
    if (!access->is_open && !access->wants_password && !bytes_start_with(verdict, "-WRONGPASS"))
        log_warning("cannot tell whether node %s wants a password, so every client must sign in: it answered "
                    "AUTH with %.*s",
                    node->name, RESP_QUOTE(handshake_quote_verdict(resp_read(verdict).text)));
    if (!access->is_open && access->served_outsider && has_certificate)
        access->next_probe_us = router->loop->now_us + CERTIFICATE_PAUSE_US;
    access->wants_password = !access->is_open;
    access->served_outsider &= !is_proof;
}

static void on_password_tried(struct call *call, const struct answer *answer)
{
    struct access_probe *probe = CONTAINER_OF(call->lane, struct access_probe, inside);
    struct node *node = call->context;
    bool was_closed = node->access.wants_password;
    if (answer->link)
        judge(node, probe->flow->router, answer->reply.bytes);
    else
        node->access.is_open = false;
    probe->done(probe, node, was_closed && node->access.is_open);
}

static void try_password(struct access_probe *probe, struct node *node, uint32_t index)
{
    char password[17];
    (void)snprintf(password, sizeof password, "%016" PRIx64, random_secret());
    struct buffer command = {0};
    resp_command(&command, (struct bytes[]){BYTES("AUTH"), BYTES("default"), bytes_of(password)}, 3);
    ask(probe, &probe->inside, node, index, buffer_bytes(&command), on_password_tried);
    buffer_free(&command);
}

static void on_pinged(struct call *call, const struct answer *answer)
{
    struct access_probe *probe = CONTAINER_OF(call->lane, struct access_probe, outside);
    struct node *node = call->context;
    struct bytes reply = answer->reply.bytes;
    if (!answer->link || bytes_start_with(reply, "-NOAUTH")) {
        node->access.is_open = false;
        node->access.wants_password |= answer->link != NULL;
        node->access.served_outsider &= answer->link == NULL;
        probe->done(probe, node, false);
        return;
    }
    /* These two errors are said only to users. */
    node->access.served_outsider =
        !resp_is_error(reply) || bytes_start_with(reply, "-BUSY") || bytes_start_with(reply, "-NOPERM");
    link_dismiss(answer->link); /* it would go on being served after a password was set */
    try_password(probe, node, call->index);
}

bool access_probe_start(struct access_probe *probe, struct node *node, uint32_t index)
{
    if (probe->flow->router->loop->now_us < node->access.next_probe_us)
        return false;
    if (node->access.is_open && !node->access.served_outsider)
        try_password(probe, node, index);
    else
        ask(probe, &probe->outside, node, index, BYTES("*1\r\n$4\r\nPING\r\n"), on_pinged);
    return true;
}

void access_probe_init(struct access_probe *probe, struct flow *flow, access_probed *done)
{
    *probe = (struct access_probe){
        .flow = flow,
        .outside = {.router = flow->router, .user = LANE_NOBODY, .options = PLAIN_RESP2},
        .inside = {.router = flow->router, .user = LANE_AUTH, .options = PLAIN_RESP2},
        .done = done,
    };
}

void access_probe_destroy(struct access_probe *probe)
{
    lane_destroy(&probe->outside);
    lane_destroy(&probe->inside);
}
