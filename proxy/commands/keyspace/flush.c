#include "commands/keyspace/flush.h"

#include "session/fanout.h"
#include "session/session.h"

#include <inttypes.h>

/* Some clients ignore a refused SELECT, and would then empty another database than their own. */
void flush_database(struct request *request, const struct args *args)
{
    if (!request->session->wants_other_database) {
        fanout(request, args);
        return;
    }
    int32_t database = request->session->database;
    log_warning("refused FLUSHDB of client %" PRIu64
                ": its SELECT had failed, so it would have emptied database %" PRId32,
                request->session->id, database);
    request_fail(request,
                 "ERR FLUSHDB is refused because this connection's SELECT failed, so it would empty "
                 "database %" PRId32 "; send SELECT %" PRId32 " first if that is meant",
                 database, database);
}
