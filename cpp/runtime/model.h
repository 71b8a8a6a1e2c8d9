// The route through TorchScript, for a file without a plan. No torch in this header:
// a caller is compiled without torch's headers, and opens libtorchmlip only when it needs this.
#pragma once

#include "engine/torchmlip.h"

namespace torchmlip {

struct ModelRequest {
  std::string path;
  std::string device = "auto";
  std::string runner = "auto";  // or "engine" or "torchscript"
  int threads = 1;
  int node_rank = 0;  // this process's place among those of its node; it chooses the GPU
};

// Throws std::exception with a message that is meant for the user.
using LoadModel = void(const ModelRequest& request, std::unique_ptr<Model>& model);
extern "C" __attribute__((visibility("default"))) LoadModel torchmlip_load_model;

}  // namespace torchmlip
