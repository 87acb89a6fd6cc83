#include "commands/connection/database.h"

#include "resp/write.h"
#include "session/access.h"
#include "session/forward.h"
#include "session/identity.h"

#include <inttypes.h>

#define ERROR_NO_DATABASE BYTES("-ERR DB index is out of range\r\n")

static bool read_database(const struct args *args, int32_t *database)
{
    int64_t number = 0;
    if (args->count != 2 || !bytes_to_int64(args->words[1], &number) || number < 0 || number > INT32_MAX)
        return false;
    *database = (int32_t)number;
    return true;
}

bool database_is_current(const struct session *session, const struct args *args)
{
    int32_t database = 0;
    return read_database(args, &database) && database == session->database;
}

struct inquiry {
    database_verdict *then;
};

static void release_inquiry(struct request *request)
{
    pool_give(request->job, sizeof(struct inquiry));
}

static void on_answered(struct call *call, const struct answer *answer)
{
    struct request *request = call->context;
    struct session *session = request->session;
    database_verdict *then = ((struct inquiry *)request->job)->then;
    request_end_job(request);
    struct args args = request_args(request);
    int32_t database = 0;
    if (bytes_equal(answer->reply.bytes, RESP_OK) && read_database(&args, &database))
        user_lane_of(identity_lane(session->identity, database_in_resp2(database)))->selectable_until_us =
            session->worker->loop->now_us + VERDICT_US;
    then(request, &args, answer->reply);
}

void database_inquire(struct request *request, const struct args *args, database_verdict *then)
{
    struct session *session = request->session;
    int32_t database = 0;
    bool is_valid = read_database(args, &database);
    const struct user_lane *known = identity_find_lane(session->identity, database_in_resp2(database));
    if (is_valid && known && known->selectable_until_us > session->worker->loop->now_us) {
        then(request, args, slice_lend(RESP_OK));
        return;
    }
    struct inquiry *inquiry = pool_take(sizeof *inquiry);
    inquiry->then = then;
    request_set_job(request, inquiry, release_inquiry);
    request_keep_text(request, args);
    request_hold(request);
    struct call *call = forward_question(request, args->wire, on_answered);
    call->lane = is_valid && database == 0
                     ? session_plain_lane(session)
                     : identity_lane(session->identity, database_in_resp2(ANY_DATABASE));
    request_send(request, call);
}

struct slice database_follow(struct session *session, const struct args *args, struct slice reply)
{
    struct lane_options options = session_options(session);
    bool is_valid = read_database(args, &options.database);
    bool is_selected = is_valid && bytes_equal(reply.bytes, RESP_OK);
    if (is_selected)
        session_become(session, identity_retain(session->identity), options);
    session->wants_other_database =
        !is_selected && (session->wants_other_database || !database_is_current(session, args));
    if (bytes_start_with(reply.bytes, "-ERR SELECT is not allowed in cluster mode"))
        reply = slice_lend(ERROR_NO_DATABASE);
    if (is_valid && bytes_equal(reply.bytes, ERROR_NO_DATABASE))
        log_warning("client %" PRIu64 " wants database %" PRId32
                    ", which the nodes do not have; a cluster has more than database 0 only on Valkey 9 or "
                    "later, as many as its cluster-databases",
                    session->id, options.database);
    return reply;
}

static void answer_select(struct request *request, const struct args *args, struct slice reply)
{
    request_answer(request, database_follow(request->session, args, reply));
}

void database_select(struct request *request, const struct args *args)
{
    database_inquire(request, args, answer_select);
}
