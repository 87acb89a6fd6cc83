#include "server/password_files.h"

#include "config/load.h"
#include "config/options.h"
#include "resp/write.h"

#include <openssl/crypto.h>
#include <sys/stat.h>

#define USUAL_GAP_US (500 * US_PER_MS)
#define SHORTEST_GAP_US (20 * US_PER_MS)

enum {
    FAILURES_TO_WARN = 3, /* fewer are to be expected while a token is being replaced */
    FAILED_READS = 3,     /* of the topology in a row; after those, there may be no known node left to ask */
};

static const char *path_of(const struct password_file *file)
{
    return options_password_file(file->secret, file->files->config);
}

static void note_failure(struct password_file *file, const char *cause)
{
    if (++file->failures == FAILURES_TO_WARN)
        log_warning("keeping the last password from %s: %s", path_of(file), cause);
}

static void adopt(struct password_file *file)
{
    memcpy(option_field(file->secret, file->files->config), file->candidate, sizeof file->candidate);
    file->failures = 0;
    log_info("took a new password from %s", path_of(file));
    file->files->changed(file->files);
}

static void on_judged(struct password_check *check, const struct answer *answer)
{
    struct password_file *file = CONTAINER_OF(check, struct password_file, check);
    if (bytes_equal(answer->reply.bytes, RESP_OK))
        adopt(file);
    else
        note_failure(file, "no node has accepted the new one");
}

static void try_candidate(struct password_file *file)
{
    const char *user = option_value(options_user_row(file->secret), file->files->config);
    struct bytes words[] = {BYTES("AUTH"), bytes_of(user[0] ? user : "default"), bytes_of(file->candidate)};
    struct buffer auth = {0};
    resp_command(&auth, words, COUNT_OF(words));
    password_check_start(&file->files->passwords, &file->check, buffer_bytes(&auth), on_judged);
    OPENSSL_cleanse(auth.data, auth.length);
    buffer_free(&auth);
}

static void consider(struct password_file *file, const char password[CONFIG_TEXT_SIZE])
{
    const struct monitor *monitor = file->files->monitor;
    bool reaches_cluster = monitor->facts.topology && monitor->failures < FAILED_READS;
    if (reaches_cluster && file->check.trial && strcmp(password, file->candidate) == 0)
        return;
    password_check_cancel(&file->check);
    if (strcmp(password, option_value(file->secret, file->files->config)) == 0) {
        file->failures = 0;
        return;
    }
    memcpy(file->candidate, password, sizeof file->candidate);
    if (reaches_cluster)
        try_candidate(file);
    else
        adopt(file);
}

/* A pipe gives its content once, and would then hold up the thread. */
static bool can_be_read_again(const char *path)
{
    struct stat status;
    return stat(path, &status) != 0 || S_ISREG(status.st_mode);
}

static void read_files(struct timer *timer)
{
    struct password_files *files = CONTAINER_OF(timer, struct password_files, timer);
    struct loop *loop = files->monitor->router.loop;
    files->read_us = loop->now_us;
    timer_start(loop, timer, USUAL_GAP_US, read_files);
    for (struct password_file *file = files->items; file < files->items + files->count; file++) {
        if (!can_be_read_again(path_of(file)))
            continue;
        char password[CONFIG_TEXT_SIZE] = "";
        const char *cause = config_read_password(path_of(file), password);
        if (cause)
            note_failure(file, cause);
        else
            consider(file, password);
        OPENSSL_cleanse(password, sizeof password);
    }
}

void password_files_doubt(struct password_files *files)
{
    if (files->count == 0)
        return;
    struct loop *loop = files->monitor->router.loop;
    timer_start(loop, &files->timer, MAX_OF(0, files->read_us + SHORTEST_GAP_US - loop->now_us), read_files);
}

static void forget_files(struct password_files *files)
{
    timer_stop(files->monitor->router.loop, &files->timer);
    while (files->count > 0)
        password_check_cancel(&files->items[--files->count].check);
}

void password_files_restart(struct password_files *files)
{
    forget_files(files);
    for (const struct option *option = option_table; option < option_table + option_count; option++)
        if (options_password_file(option, files->config) && files->count < MAX_PASSWORD_FILES)
            files->items[files->count++] = (struct password_file){.files = files, .secret = option};
    password_files_doubt(files);
}

void password_files_start(struct password_files *files, struct config *config, struct monitor *monitor,
                          void (*changed)(struct password_files *files))
{
    *files = (struct password_files){.config = config, .monitor = monitor, .changed = changed};
    passwords_init(&files->passwords, &monitor->router);
    password_files_restart(files);
}

void password_files_stop(struct password_files *files)
{
    forget_files(files);
    passwords_destroy(&files->passwords);
}
