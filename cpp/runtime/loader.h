// Chooses between the engine and TorchScript. Libtorch and libtorchmlip are opened only for the
// latter, after a check of their versions: so a mismatch is a message, not a missing symbol.
#pragma once

#include "runtime/model.h"

namespace torchmlip {

// Each libtorchmlip-<torch's version>.so must lie beside the calling library. Throws std::exception
// with a message that is meant for the user.
std::unique_ptr<Model> load_model(const ModelRequest& request);

}  // namespace torchmlip
