#include "config/load.h"

#include "config/arguments.h"
#include "config/environment.h"
#include "config/ini_file.h"
#include "config/rules.h"
#include "config/text.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

enum {
    MAX_FILE_SIZE = 4 << 20
};

/* Returns 0 or an errno. */
static int read_file(const char *path, struct buffer *out)
{
    FILE *file = fopen(path, "rbe");
    if (!file)
        return errno;
    size_t count = 0;
    do {
        count = fread(buffer_reserve(out, BUFSIZ), 1, BUFSIZ, file);
        out->length += count;
    } while (count == BUFSIZ && out->length <= MAX_FILE_SIZE);
    int error = ferror(file) ? errno : 0;
    (void)fclose(file);
    return out->length > MAX_FILE_SIZE ? EFBIG : error;
}

static void apply_file(struct draft *draft)
{
    struct buffer content = {0};
    int error = read_file(draft->path, &content);
    if (error)
        draft_error(draft, (struct origin){0}, "cannot read the file: %s", strerror(error));
    else
        ini_file_apply(buffer_bytes(&content), draft);
    buffer_free(&content);
}

/* Only line ends are dropped: blanks may belong to the password. */
const char *config_read_password(const char *path, char out[CONFIG_TEXT_SIZE])
{
    struct buffer saved = {0};
    struct buffer text = {0};
    int error = read_file(path, &saved);
    const char *cause = error ? strerror(error) : text_decode(buffer_bytes(&saved), &text);
    struct bytes rest = buffer_bytes(&text);
    struct bytes password = bytes_split(&rest, '\n');
    if (!cause && (password.length == 0 || text_trim(rest).length > 0))
        cause = "it must hold one line, the password";
    if (!cause && !bytes_to_string(password, out, CONFIG_TEXT_SIZE))
        cause = "the password is too long";
    buffer_free(&saved);
    buffer_free(&text);
    return cause;
}

static void check_named_files(struct draft *draft)
{
    struct config *config = draft->config;
    for (const struct option *option = option_table; option < option_table + option_count; option++) {
        const char *path = options_password_file(option, config);
        const char *cause = NULL;
        if (path) {
            cause = config_read_password(path, option_field(option, config));
            option = options_file_row(option);
        } else if (option->type == OPTION_PATH) {
            path = option_value(option, config);
            cause = path[0] && access(path, R_OK) != 0 ? strerror(errno) : NULL;
        }
        if (cause)
            draft_error(draft, draft_origin(draft, path), "cannot use %s as \"%s\": %s", path, option->name,
                        cause);
    }
}

/* A step that follows a mistake would only report its consequences. */
static void unless_failed(struct draft *draft, void (*step)(struct draft *draft))
{
    if (draft->error_count == 0)
        step(draft);
}

bool config_load(const struct config_source *source, struct config *out, struct buffer *errors)
{
    struct draft draft;
    draft_begin(&draft, source->path, out, errors);
    if (source->path)
        apply_file(&draft);
    environment_apply(environ, &draft);
    arguments_apply(source, &draft);
    unless_failed(&draft, rules_apply);
    unless_failed(&draft, check_named_files);
    return draft.error_count == 0;
}

bool config_load_text(const char *name, struct bytes content, struct config *out, struct buffer *errors)
{
    struct draft draft;
    draft_begin(&draft, name, out, errors);
    ini_file_apply(content, &draft);
    unless_failed(&draft, rules_apply);
    return draft.error_count == 0;
}
