#include "commands/connection/database.h"

#include "resp/write.h"
#include "session/access.h"
#include "session/forward.h"
#include "session/identity.h"

#include <inttypes.h>

#define ERROR_NO_DATABASE BYTES("-ERR DB index is out of range\r\n")
#define ERROR_NO_DATABASES "-ERR SELECT is not allowed in cluster mode"

bool database_read(const struct args *args, int32_t *database)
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
    return database_read(args, &database) && database == session->database;
}

bool database_is_missing(struct bytes reply)
{
    return bytes_equal(reply, ERROR_NO_DATABASE) || bytes_start_with(reply, ERROR_NO_DATABASES) ||
           bytes_start_with(reply, "-ERR value is ");
}

void database_give_up(struct session *session)
{
    log_warning("closing client %" PRIu64
                ": its SELECT could not be run, so its next commands would run in the wrong database",
                session->id);
    session->end = MAX_OF(session->end, END_AFTER_REPLIES);
    session_wake(session);
}

void database_insist_on(struct session *session, int32_t database)
{
    if (session->database != database)
        database_give_up(session);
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
    if (bytes_equal(answer->reply.bytes, RESP_OK) && database_read(&args, &database))
        user_lane_of(identity_lane(session->identity, database_in_resp2(database)))->selectable_until_us =
            session->worker->loop->now_us + VERDICT_US;
    bool is_judged = answer->outcome == OUTCOME_REPLY && !bytes_start_with(answer->reply.bytes, "-BUSY");
    if (!is_judged && !database_is_current(session, &args))
        database_give_up(session);
    then(request, &args, answer->reply.bytes);
}

void database_inquire(struct request *request, const struct args *args, database_verdict *then)
{
    struct session *session = request->session;
    int32_t database = 0;
    bool is_valid = database_read(args, &database);
    const struct user_lane *known = identity_find_lane(session->identity, database_in_resp2(database));
    if (is_valid && known && known->selectable_until_us > session->worker->loop->now_us) {
        then(request, args, RESP_OK);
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

static void conclude(struct request *request, const struct args *args, struct bytes reply)
{
    struct session *session = request->session;
    struct lane_options options = session_options(session);
    bool is_valid = database_read(args, &options.database);
    if (is_valid && bytes_equal(reply, RESP_OK)) {
        session_become(session, identity_retain(session->identity), options);
        session->wants_other_database = false;
    }
    session->wants_other_database |= !database_is_current(session, args);
    if (bytes_start_with(reply, ERROR_NO_DATABASES))
        reply = ERROR_NO_DATABASE;
    if (is_valid && bytes_equal(reply, ERROR_NO_DATABASE))
        log_warning("client %" PRIu64 " wants database %" PRId32
                    ", which the nodes do not have; a cluster has more than database 0 only on Valkey 9 or "
                    "later, as many as its cluster-databases",
                    session->id, options.database);
    request_answer_bytes(request, reply);
}

void database_select(struct request *request, const struct args *args)
{
    database_inquire(request, args, conclude);
}

void database_select_as_judged(struct request *request, const struct args *args, int32_t outcome)
{
    int32_t database = 0;
    if (database_read(args, &database))
        conclude(request, args, database == outcome ? RESP_OK : ERROR_NO_DATABASE);
    else
        database_select(request, args); /* a node words the error */
}
