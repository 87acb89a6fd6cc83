/* The INI file's layer of the settings. No I/O. */
#pragma once

#include "config/draft.h"

/* `saved` is the file's content, in whatever encoding it was saved. */
void ini_file_apply(struct bytes saved, struct draft *draft);
