/* respan-scan: lists, reports on or removes the keys of a cluster, through the proxy. */
#include "net/tls.h"
#include "respan-scan/console.h"
#include "respan-scan/list.h"
#include "respan-scan/report/report.h"
#include "respan-scan/scanner.h"
#include "respan-scan/stop.h"
#include "respan-scan/unlink.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    EXIT_USAGE = 2,
    EXIT_SIGNAL_BASE = 128,
};

static SSL_CTX *new_tls_context(const struct flags *flags, struct buffer *errors)
{
    struct tls_settings settings = {
        .cert_file = flags->cert_file ? flags->cert_file : "",
        .key_file = flags->key_file ? flags->key_file : "",
        .ca_file = flags->ca_file ? flags->ca_file : "",
        .peer_check = flags->insecure ? TLS_PEER_IGNORED : TLS_PEER_REQUIRED,
    };
    return tls_context_new(&settings, errors);
}

static int refuse(struct buffer *errors)
{
    for (struct bytes rest = buffer_bytes(errors); rest.length > 0;) {
        struct bytes line = bytes_split(&rest, '\n');
        console_say("%.*s", (int)line.length, line.data);
    }
    buffer_free(errors);
    return EXIT_USAGE;
}

/* Returns NULL after saying why. */
static struct job *new_job(const struct flags *flags)
{
    if (flags->report)
        return report_new(flags);
    return flags->unlink ? unlink_new(flags) : list_new(flags);
}

static int run(const struct flags *flags, SSL_CTX *tls)
{
    if (!stop_watch_signals()) {
        console_say("cannot watch for signals: %s", strerror(errno));
        return EXIT_FAILURE;
    }
    console_open();
    struct job *job = new_job(flags);
    if (!job)
        return EXIT_FAILURE;
    struct buffer resume = {0};
    enum scanner_outcome outcome = scanner_run(flags, tls, job, &resume);
    if (resume.length > 0)
        console_say("the %s is incomplete; to resume, run the same command with --cursor %.*s",
                    flags->unlink || flags->report ? "scan" : "list", (int)resume.length, resume.data);
    buffer_free(&resume);

    switch (outcome) {
    case SCANNER_COMPLETE:
        return EXIT_SUCCESS;
    case SCANNER_INTERRUPTED:
        return EXIT_SIGNAL_BASE + stop_signal();
    case SCANNER_READER_LEFT:
        return EXIT_SIGNAL_BASE + SIGPIPE;
    default:
        return EXIT_FAILURE;
    }
}

int main(int argc, char **argv)
{
    struct flags flags;
    struct buffer errors = {0};
    if (!flags_parse(argc, argv, &flags, &errors))
        return refuse(&errors);
    if (flags.help || flags.version)
        return fputs(flags.help ? flags_help : "respan-scan " RESPAN_VERSION "\n", stdout) < 0;

    SSL_CTX *tls = flags.tls ? new_tls_context(&flags, &errors) : NULL;
    if (flags.tls && !tls)
        return refuse(&errors);
    int status = run(&flags, tls);
    SSL_CTX_free(tls);
    return status;
}
