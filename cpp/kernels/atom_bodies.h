// The body of every job in kernels/atom_arguments.h.
#pragma once

#include "kernels/attention.h"
#include "kernels/hops.h"
#include "kernels/list_geometry.h"
#include "kernels/lists.h"
#include "kernels/mixing.h"
#include "kernels/tensors.h"
#include "kernels/triplets.h"
