/* The command line of `respan-scan`. */
#pragma once

#include "base/buffer.h"
#include "net/address.h"

enum {
    MAX_PARTS = 256,
    CREDENTIAL_SIZE = 4096,
};

enum format {
    FORMAT_TEXT,
    FORMAT_CSV,
    FORMAT_JSON,
};

/* The pointers lead into argv, or are NULL. */
struct flags {
    bool help, version;

    struct address server;
    char user[CREDENTIAL_SIZE], password[CREDENTIAL_SIZE];
    bool tls, insecure;
    const char *ca_file, *cert_file, *key_file, *server_name;
    int64_t timeout_us, retry_us;

    const char *match, *type, *count;
    size_t parallel;
    uint64_t cursors[MAX_PARTS];
    size_t cursor_count;
    char separator;
    enum format format;

    bool report;
    const char *prefix_separator, *html_file;
};

/* Wipes passwords from argv, where other users could read them. On failure `errors` says why. */
bool flags_parse(int argc, char **argv, struct flags *out, struct buffer *errors);

extern const char flags_help[];
