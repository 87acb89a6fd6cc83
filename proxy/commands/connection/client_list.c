#include "commands/connection/client_list.h"

#include "base/memory.h"
#include "commands/connection/client_filter.h"
#include "commands/connection/client_info.h"
#include "resp/value.h"
#include "resp/write.h"
#include "session/forward.h"

void client_list_show_own(struct request *request, const struct args *args)
{
    (void)args;
    struct buffer text = {0};
    client_info_write(request->session, &text);
    request_answer_text(request, buffer_bytes(&text));
    buffer_free(&text);
}

struct search;

/* Returns whether it had an effect. */
typedef bool client_action(struct search *search, struct session *session);

/* A tour that does something to each client that passes a filter. */
struct search {
    struct tour tour;
    struct client_filter filter;
    client_action *act;
    int64_t hits;
    bool with_error, old_form;
};

static void visit(struct tour *tour, struct worker_state *worker)
{
    struct search *search = (struct search *)tour;
    list_each(item, &worker->sessions) {
        struct session *session = CONTAINER_OF(item, struct session, in_worker);
        if (session->end != END_NOW && client_filter_passes(&search->filter, session))
            search->hits += search->act(search, session);
    }
}

static bool list_one(struct search *search, struct session *session)
{
    client_info_write(session, &search->tour.text);
    return true;
}

static bool kill_one(struct search *search, struct session *session)
{
    if (session->id == search->filter.asker)
        session->end = END_AFTER_REPLIES;
    else
        session_doom(session, NULL);
    return true;
}

static bool unblock_one(struct search *search, struct session *session)
{
    return session_unblock(session, search->with_error ? UNBLOCK_ERROR : UNBLOCK_TIMEOUT);
}

static void finish(struct tour *tour)
{
    struct search *search = (struct search *)tour;
    client_filter_destroy(&search->filter);
    if (!tour->request)
        return;
    if (search->act == list_one)
        request_answer_text(tour->request, buffer_bytes(&tour->text));
    else if (search->old_form)
        request_answer_bytes(tour->request, search->hits > 0 ? RESP_OK : BYTES("-ERR No such client\r\n"));
    else
        request_answer_integer(tour->request, search->hits);
}

static void release_search(struct request *request)
{
    struct search *search = request->job;
    client_filter_destroy(&search->filter);
    free(search);
}

/* It is the request's job until its tour starts. */
static struct search *new_search(struct request *request, client_action *act)
{
    struct search *search = memory_new(sizeof *search);
    *search = (struct search){.tour = {.visit = visit, .finish = finish}, .act = act};
    request_set_job(request, search, release_search);
    return search;
}

static void start_search(struct request *request)
{
    tour_start_for(&((struct search *)request->job)->tour, request);
}

static void on_probed(struct call *call, const struct answer *answer)
{
    if (resp_is_error(answer->reply.bytes))
        request_answer(call->context, answer->reply);
    else
        start_search(call->context);
}

static void check_filter(struct request *request, const struct args *args, const struct buffer *error)
{
    if (error->length > 0) {
        request_answer_buffer(request, error);
        return;
    }
    struct buffer *probe = worker_scratch(request->session->worker);
    client_filter_write_probe(&((struct search *)request->job)->filter, args->words[1], probe);
    if (probe->length > 0)
        request_send(request, forward_question(request, slice_lend(buffer_bytes(probe)), on_probed));
    else
        start_search(request);
}

void client_list_show(struct request *request, const struct args *args)
{
    struct buffer *error = worker_scratch(request->session->worker);
    client_filter_read_list(&new_search(request, list_one)->filter, request->session, args, error);
    check_filter(request, args, error);
}

void client_list_kill(struct request *request, const struct args *args)
{
    struct buffer *error = worker_scratch(request->session->worker);
    struct search *search = new_search(request, kill_one);
    search->old_form = args->count == 3;
    client_filter_read_kill(&search->filter, request->session, args, error);
    check_filter(request, args, error);
}

void client_list_unblock(struct request *request, const struct args *args)
{
    int64_t id = 0;
    bool with_error = args->count == 4 && bytes_is_keyword(args->words[3], "error");
    if (args->count > 4) {
        request_fail(request, ERROR_ARITY, "client|unblock");
    } else if (args->count == 4 && !with_error && !bytes_is_keyword(args->words[3], "timeout")) {
        request_fail(request, "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR");
    } else if (!bytes_to_int64(args->words[2], &id)) {
        request_fail(request, ERROR_NOT_INTEGER);
    } else {
        struct search *search = new_search(request, unblock_one);
        search->with_error = with_error;
        client_filter_add_id(&search->filter, id);
        start_search(request);
    }
}
