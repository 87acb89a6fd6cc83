/* Follows the files that hold passwords, which something else may rewrite with each new token. It runs on the
 * main thread.
 *
 * A file is read whole each time, so it does not matter how it is replaced. What it holds may be half
 * written, or ahead of the nodes. So the password in use gives way only to one that a node accepts, unless it
 * no longer reaches the cluster itself. */
#pragma once

#include "config/option.h"
#include "discovery/monitor.h"
#include "session/passwords.h"

enum {
    MAX_PASSWORD_FILES = 2 /* the secrets of the option table */
};

struct password_file {
    struct password_files *files;
    const struct option *secret;
    struct password_check check;
    char candidate[CONFIG_TEXT_SIZE]; /* what the check is about */
    unsigned failures;                /* readings in a row that were of no use */
};

struct password_files {
    struct config *config;
    struct monitor *monitor;
    void (*changed)(struct password_files *files); /* `config` has a new password */
    struct passwords passwords;
    struct timer timer;
    int64_t read_us;
    size_t count;
    struct password_file items[MAX_PASSWORD_FILES];
};

/* The monitor must have started, and be stopped after these. */
void password_files_start(struct password_files *files, struct config *config, struct monitor *monitor,
                          void (*changed)(struct password_files *files));
void password_files_stop(struct password_files *files);

/* For after a reload, which may have named other files or users. */
void password_files_restart(struct password_files *files);

/* Has them read soon, since a node may have refused a password. Takes one that is zeroed or stopped too. */
void password_files_doubt(struct password_files *files);
