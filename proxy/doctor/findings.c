#include "doctor/findings.h"

#include "resp/write.h"

#include <stdio.h>

enum {
    NAMES_SHOWN = 6
};

void findings_add(struct findings *findings, enum finding_kind kind, const char *format, ...)
{
    static const char *const labels[] = {
        [FINDING_OK] = "ok",           [FINDING_NOTE] = "note",       [FINDING_SKIPPED] = "skipped",
        [FINDING_WARNING] = "warning", [FINDING_PROBLEM] = "PROBLEM",
    };
    struct buffer text = {0};
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(&text, format, arguments);
    va_end(arguments);
    buffer_append(&text, BYTES("\0"));

    findings->counts[kind]++;
    buffer_printf(findings->out, "%-9s", labels[kind]);
    log_escape(findings->out, text.data);
    buffer_append(findings->out, BYTES("\n"));
    buffer_free(&text);
}

bool findings_conclude(const struct findings *findings)
{
    size_t problems = findings->counts[FINDING_PROBLEM];
    buffer_printf(findings->out, "\n%s Problems: %zu. Warnings: %zu. Checks skipped: %zu.\n",
                  problems > 0 ? "Something would not work." : "respan can serve this cluster.", problems,
                  findings->counts[FINDING_WARNING], findings->counts[FINDING_SKIPPED]);
    return problems == 0;
}

static bool holds_password(struct bytes text, const char *password)
{
    return password[0] && bytes_contain(text, password);
}

struct phrase phrase_of(struct bytes text)
{
    struct phrase phrase;
    (void)snprintf(phrase.text, sizeof phrase.text, "%.*s", RESP_QUOTE(text));
    return phrase;
}

struct phrase findings_quote_error(const struct findings *findings, struct bytes text)
{
    const struct config *config = findings->config;
    if (holds_password(text, config->cluster.password) ||
        holds_password(text, config->proxy.anonymous_password))
        text = BYTES("(withheld)");
    return phrase_of(text);
}

void name_list_add(struct name_list *list, const char *name)
{
    size_t length = strlen(list->first.text);
    if (list->count++ < NAMES_SHOWN)
        (void)snprintf(list->first.text + length, sizeof list->first.text - length, "%s%s",
                       length > 0 ? ", " : "", name);
}

struct phrase name_list_format(const struct name_list *list)
{
    struct phrase all = list->first;
    size_t length = strlen(all.text);
    if (list->count > NAMES_SHOWN)
        (void)snprintf(all.text + length, sizeof all.text - length, " and %zu more",
                       list->count - NAMES_SHOWN);
    return all;
}
