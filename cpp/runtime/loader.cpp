#include "runtime/loader.h"

#include <dlfcn.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <iterator>
#include <stdexcept>

#include "engine/gpu/gpu.h"
#include "engine/model_file.h"

namespace torchmlip {
namespace {

#ifdef MLIP_TORCH_VERSION
namespace fs = std::filesystem;

constexpr bool kHasTorch = true;

fs::path own_folder() {
  Dl_info info{};
  dladdr(reinterpret_cast<void*>(&own_folder), &info);
  return fs::absolute(info.dli_fname).parent_path();
}

// The folder that holds lib/libtorch.so: the one named by the user or by our Python package, else
// the one installed beside that package, else the one of the build.
fs::path torch_folder() {
  if (const char* named = std::getenv("TORCHMLIP_TORCH_DIR"); named && *named) return named;
  const fs::path beside = own_folder() / ".." / ".." / "torch";
  return fs::exists(beside / "lib") ? beside : fs::path(MLIP_TORCH_DIR);
}

std::string torch_version_in(const fs::path& folder) {
  std::ifstream header(folder / "include/torch/headeronly/version.h");
  if (!header) header.open(folder / "include/torch/csrc/api/include/torch/version.h");
  const std::string text(std::istreambuf_iterator<char>(header), {});
  const size_t open = text.find('"', text.find("#define TORCH_VERSION "));
  if (open == std::string::npos) {
    throw std::runtime_error("There is no torch in " + folder.string() + ". Install torch " +
                             MLIP_TORCH_VERSION + ", or set TORCHMLIP_TORCH_DIR to its folder.");
  }
  return text.substr(open + 1, text.find('"', open + 1) - open - 1);
}

void* open_library(const fs::path& path) {
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (!library) {
    throw std::runtime_error(std::string(dlerror()) + ". Install torchmlip again.");
  }
  return library;
}

LoadModel* open_runtime() {
  const fs::path torch = torch_folder();
  if (const std::string found = torch_version_in(torch); found != MLIP_TORCH_VERSION) {
    throw std::runtime_error(
        "torchmlip was built against torch " MLIP_TORCH_VERSION ", but " + torch.string() +
        " holds torch " + found +
        ". Install torch " MLIP_TORCH_VERSION
        ", or build torchmlip against that one ('pip install --no-build-isolation', or CMake).");
  }
  open_library(torch / "lib" / "libtorch.so");
  void* runtime = open_library(own_folder() / "libtorchmlip.so");
  return reinterpret_cast<LoadModel*>(dlsym(runtime, "torchmlip_load_model"));
}

std::unique_ptr<Model> load_scripted(const ModelRequest& request) {
  static LoadModel* const load = open_runtime();
  std::unique_ptr<Model> model;
  load(request, model);
  return model;
}
#else
constexpr bool kHasTorch = false;

std::unique_ptr<Model> load_scripted(const ModelRequest& request) {
  throw std::runtime_error("Running " + request.path +
                           " this way needs libtorch, and this plugin was built without it. PACE, "
                           "MACE, ICTP and LEIGNN need none once they are exported with this "
                           "release's 'mlip-deploy build'. For the rest, "
                           "build the plugin with -D MLIP_TORCH_DIR.");
}
#endif

std::unique_ptr<Model> choose_model(const ModelRequest& request) {
  const bool may_use_torch = request.runner != "engine";
  const bool lacks_kernels = request.device == "cuda" && !has_cuda_kernels();
  if (request.runner == "torchscript" || (may_use_torch && lacks_kernels && kHasTorch)) {
    return load_scripted(request);
  }
  std::unique_ptr<Model> planned =
      open_on(request.device, request.node_rank,
              [&](Backend& backend) { return open_plan(request.path, backend); });
  if (planned) return planned;
  return may_use_torch ? load_scripted(request) : open_model(request.path);  // which refuses it
}

}  // namespace

std::unique_ptr<Model> load_model(const ModelRequest& request) {
  std::unique_ptr<Model> model = choose_model(request);
  model->set_threads(request.threads);
  return model;
}

}  // namespace torchmlip
