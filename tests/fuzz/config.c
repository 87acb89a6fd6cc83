/* A file is refused with a reason, or gives settings that print as a file which means the same. */
#include "config/load.h"
#include "config/options.h"
#include "fuzz.h"

static bool load_and_print(struct bytes file, struct buffer *printed)
{
    static struct config config;
    struct buffer errors = {0};
    bool loaded = config_load_text("fuzz.ini", file, &config, &errors);
    assert(loaded == (errors.length == 0));
    if (loaded)
        config_print(&config, printed);
    buffer_free(&errors);
    return loaded;
}

static void check(struct bytes input)
{
    struct buffer first = {0}, second = {0};
    if (load_and_print(input, &first)) {
        bool loads_again = load_and_print(buffer_bytes(&first), &second);
        assert(loads_again && bytes_equal(buffer_bytes(&first), buffer_bytes(&second)));
    }
    buffer_free(&first);
    buffer_free(&second);
}
