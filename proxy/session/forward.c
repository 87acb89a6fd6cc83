#include "session/forward.h"

static struct call *keyless_call(struct request *request, const struct args *args)
{
    const struct command *command = request->command;
    bool changes = command_is_keyed(command) ? !command->reads_only : command->traits & TRAIT_CHANGES;
    struct call *call = request_call(request, (command->traits & TRAIT_PUBLISHES) ? ROUTE_HOME : ROUTE_ANY,
                                     args->wire, request_relay);
    call->writes = changes;
    /* Reading from a module's cursor moves it, so a second try would skip results. */
    call->runs_once = command->traits & TRAIT_SEES_DATA;
    return call;
}

void forward(struct request *request, const struct args *args, const struct key_summary *keys)
{
    const struct command *command = request->command;
    struct call *call = keys->count > 0 ? forward_call(request, keys->slot, args->wire, request_relay)
                                        : keyless_call(request, args);
    if (keys->count > 1 || command->keys.incomplete || (command->traits & TRAITS_NAMED_CODE)) {
        call->is_fragile = true;
        call->signature = command->keys.incomplete ? 0 : keys->signature;
    }
    forward_apply_traits(call, command->traits);
    if (command->prepare)
        command->prepare(request->session, command, args, call);
    request_send(request, call);
}
