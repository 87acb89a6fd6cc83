#include "commands/connection/client_list.h"

#include "base/memory.h"
#include "commands/connection/client_info.h"
#include "resp/write.h"
#include "session/identity.h"

enum {
    MAX_LISTED_IDS = 1024
};

void client_list_show_own(struct request *request, const struct args *args)
{
    (void)args;
    struct buffer text = {0};
    client_info_write(request->session, &text);
    request_answer_text(request, buffer_bytes(&text));
    buffer_free(&text);
}

enum client_type {
    TYPE_ANY,
    TYPE_NORMAL,
    TYPE_PUBSUB,
    TYPE_NONE
};

/* A tour that does something to each client that passes a filter. */
struct search {
    struct tour tour;
    bool (*act)(struct search *search, struct session *session);
    int64_t hits;
    uint64_t asker;
    bool skips_asker, with_error, old_form, matches_none;
    bool lists_by_filters; /* the nodes take a word after the ids for another filter */

    enum client_type type;
    char far[ADDRESS_TEXT_SIZE], near[ADDRESS_TEXT_SIZE], user[HOST_SIZE];
    int64_t least_age_s;
    size_t id_count;
    int64_t ids[MAX_LISTED_IDS];
};

static bool passes(const struct search *search, const struct session *session)
{
    char text[ADDRESS_TEXT_SIZE];
    bool listed = search->id_count == 0;
    for (size_t i = 0; i < search->id_count; i++)
        listed |= search->ids[i] == (int64_t)session->id;
    return listed && !search->matches_none && session->end != END_NOW &&
           !(search->skips_asker && session->id == search->asker) &&
           (search->type == TYPE_ANY ||
            search->type == (session_has_mode(session, MODE_SUBSCRIBED) ? TYPE_PUBSUB : TYPE_NORMAL)) &&
           (session->worker->loop->now_us - session->connected_us) / US_PER_S >= search->least_age_s &&
           (!search->user[0] || strcmp(search->user, session->identity->name) == 0) &&
           (!search->far[0] || strcmp(search->far, client_info_address(session, true, text)) == 0) &&
           (!search->near[0] || strcmp(search->near, client_info_address(session, false, text)) == 0);
}

static void visit(struct tour *tour, struct worker_state *worker)
{
    struct search *search = (struct search *)tour;
    list_each(item, &worker->sessions) {
        struct session *session = CONTAINER_OF(item, struct session, in_worker);
        if (passes(search, session))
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
    if (session->id == search->asker)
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
    const struct search *search = (struct search *)tour;
    if (!tour->request)
        return;
    if (search->act == list_one)
        request_answer_text(tour->request, buffer_bytes(&tour->text));
    else if (search->old_form)
        request_answer_bytes(tour->request, search->hits > 0 ? RESP_OK : BYTES("-ERR No such client\r\n"));
    else
        request_answer_integer(tour->request, search->hits);
}

/* Each reader fills in the filter, or writes an error. */
typedef void filter_reader(const struct args *args, struct search *search, struct buffer *error);

static void search_clients(struct request *request, const struct args *args, filter_reader *read,
                           bool (*act)(struct search *search, struct session *session))
{
    struct search *search = memory_new(sizeof *search);
    struct buffer *error = worker_scratch(request->session->worker);
    search->tour.visit = visit;
    search->tour.finish = finish;
    search->act = act;
    search->asker = request->session->id;
    search->lists_by_filters = worker_faces(request->session->worker, "valkey", "8.1");
    read(args, search, error);
    if (error->length == 0) {
        tour_start_for(&search->tour, request);
        return;
    }
    free(search);
    request_answer_buffer(request, error);
}

static void read_type(struct bytes word, struct search *search, struct buffer *error)
{
    if (bytes_is_keyword(word, "normal") || bytes_is_keyword(word, "pubsub"))
        search->type = bytes_is_keyword(word, "normal") ? TYPE_NORMAL : TYPE_PUBSUB;
    else if (bytes_is_keyword(word, "master") || bytes_is_keyword(word, "replica") ||
             bytes_is_keyword(word, "slave"))
        search->type = TYPE_NONE;
    else
        resp_error(error, "ERR Unknown client type '%.*s'", RESP_QUOTE(word));
}

/* A text that no client could have matches none. */
static void read_text(struct bytes word, char *out, size_t size, struct search *search)
{
    search->matches_none |= word.length == 0 || !bytes_to_string(word, out, size);
}

static void read_list_filter(const struct args *args, struct search *search, struct buffer *error)
{
    if (args->count == 4 && bytes_is_keyword(args->words[2], "type")) {
        read_type(args->words[3], search, error);
    } else if (args->count > 3 + MAX_LISTED_IDS) {
        resp_error(error, "ERR CLIENT LIST takes at most %d ids", MAX_LISTED_IDS);
    } else if (args->count > 3 && bytes_is_keyword(args->words[2], "id")) {
        for (size_t i = 3; i < args->count && error->length == 0; i++)
            if (!bytes_to_int64(args->words[i], &search->ids[search->id_count++]))
                resp_error(error, "%s", search->lists_by_filters ? ERROR_SYNTAX : "ERR Invalid client ID");
    } else if (args->count != 2) {
        resp_error(error, ERROR_SYNTAX);
    }
}

static void read_kill_option(struct bytes name, struct bytes value, struct search *search,
                             struct buffer *error)
{
    if (bytes_is_keyword(name, "id")) {
        search->id_count = 1;
        if (!bytes_to_int64(value, &search->ids[0]) || search->ids[0] < 1)
            resp_error(error, "ERR client-id should be greater than 0");
    } else if (bytes_is_keyword(name, "maxage")) {
        if (!bytes_to_int64(value, &search->least_age_s) || search->least_age_s < 1)
            resp_error(error, "ERR maxage should be greater than 0");
    } else if (bytes_is_keyword(name, "type")) {
        read_type(value, search, error);
    } else if (bytes_is_keyword(name, "addr")) {
        read_text(value, search->far, sizeof search->far, search);
    } else if (bytes_is_keyword(name, "laddr")) {
        read_text(value, search->near, sizeof search->near, search);
    } else if (bytes_is_keyword(name, "user")) {
        read_text(value, search->user, sizeof search->user, search);
    } else if (bytes_is_keyword(name, "skipme") &&
               (bytes_is_keyword(value, "yes") || bytes_is_keyword(value, "no"))) {
        search->skips_asker = bytes_is_keyword(value, "yes");
    } else {
        resp_error(error, ERROR_SYNTAX);
    }
}

static void read_kill_filter(const struct args *args, struct search *search, struct buffer *error)
{
    search->old_form = args->count == 3;
    search->skips_asker = !search->old_form;
    if (search->old_form)
        read_text(args->words[2], search->far, sizeof search->far, search);
    else if (args->count % 2 != 0)
        resp_error(error, ERROR_SYNTAX);
    for (size_t i = 2; i + 1 < args->count && error->length == 0; i += 2)
        read_kill_option(args->words[i], args->words[i + 1], search, error);
}

static void read_unblock_filter(const struct args *args, struct search *search, struct buffer *error)
{
    search->id_count = 1;
    search->with_error = args->count == 4 && bytes_is_keyword(args->words[3], "error");
    if (args->count > 4)
        resp_error(error, ERROR_ARITY, "client|unblock");
    else if (args->count == 4 && !search->with_error && !bytes_is_keyword(args->words[3], "timeout"))
        resp_error(error, "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR");
    else if (!bytes_to_int64(args->words[2], &search->ids[0]))
        resp_error(error, ERROR_NOT_INTEGER);
}

void client_list_show(struct request *request, const struct args *args)
{
    search_clients(request, args, read_list_filter, list_one);
}

void client_list_kill(struct request *request, const struct args *args)
{
    search_clients(request, args, read_kill_filter, kill_one);
}

void client_list_unblock(struct request *request, const struct args *args)
{
    search_clients(request, args, read_unblock_filter, unblock_one);
}
