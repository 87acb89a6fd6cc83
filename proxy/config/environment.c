#include "config/environment.h"

#include "config/suggest.h"

#include <ctype.h>

#define PREFIX "RESPAN_"

/* For a service called respan-metrics, Kubernetes sets RESPAN_METRICS_PORT and its like in every pod, as
 * Docker does for a linked container. */
static bool describes_service(struct bytes name, struct bytes value)
{
    return bytes_contain(name, "_SERVICE_HOST") || bytes_contain(name, "_SERVICE_PORT") ||
           bytes_contain(name, "_PORT_") || (bytes_contain(name, "_PORT") && bytes_contain(value, "p://"));
}

static void report_unknown(struct draft *draft, struct origin origin, const char *section, struct bytes name)
{
    const struct option *meant = suggest_option(section, name);
    if (!meant) {
        draft_error(draft, origin, "unknown option in [%s]; respan --help lists the options", section);
        return;
    }
    struct buffer variable = {0};
    buffer_printf(&variable, PREFIX "%s_%s", meant->section, meant->name);
    for (size_t i = 0; i < variable.length; i++)
        variable.data[i] = (char)toupper((unsigned char)variable.data[i]);
    draft_error(draft, origin, "unknown option; did you mean %.*s?", (int)variable.length, variable.data);
    buffer_free(&variable);
}

void environment_apply(char *const *variables, struct draft *draft)
{
    for (; variables && *variables; variables++) {
        struct bytes value = bytes_of(*variables);
        struct origin origin = {.layer = LAYER_ENVIRONMENT, .name = bytes_split(&value, '=')};
        if (!bytes_start_with(origin.name, PREFIX))
            continue;

        struct bytes name = bytes_skip(origin.name, strlen(PREFIX));
        struct bytes written_section = bytes_split(&name, '_');
        const struct option *option = options_find(written_section, name);
        const char *section = suggest_section(written_section);
        /* Other programs' variables share the prefix, so a name outside our sections must be very close. */
        bool meant_for_us = options_find_section(written_section)
                                ? name.length > 0 && !describes_service(origin.name, value)
                                : section && options_find(bytes_of(section), name);
        if (option)
            draft_set(draft, option, value, origin);
        else if (meant_for_us)
            report_unknown(draft, origin, section, name);
    }
}
