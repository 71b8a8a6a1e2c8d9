// Opens libtorch and libtorchmlip on first use. An engine that links this, and not those, starts
// as fast as before and can explain a torch of the wrong version instead of failing to load.
#pragma once

#include "runtime/model.h"

namespace torchmlip {

// libtorchmlip.so must lie beside the calling library. Throws std::exception with a message that is
// meant for the user.
std::unique_ptr<Model> load_model(const ModelRequest& request);

}  // namespace torchmlip
