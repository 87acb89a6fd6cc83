#include "commands/keyspace/flush.h"

#include "session/fanout.h"
#include "session/session.h"

#include <inttypes.h>

/* Some clients ignore a refused SELECT, and would then empty database 0 in the place of their own. */
void flush_database(struct request *request, const struct args *args)
{
    if (!request->session->wants_other_database) {
        fanout(request, args);
        return;
    }
    log_warning("refused FLUSHDB of client %" PRIu64
                ": its SELECT had failed, so it would have emptied database 0",
                request->session->id);
    request_fail(request, "ERR FLUSHDB is refused because this connection's SELECT failed, so it would empty "
                          "database 0; send SELECT 0 first if that is meant");
}
