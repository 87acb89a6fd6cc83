/* RENAME and RENAMENX across slots: the command renames a copy of the source, which is then removed. */
#pragma once

#include "catalog/builtin.h"

/* For a request whose text is kept, and whose rights have been checked. */
handler rename_start;
