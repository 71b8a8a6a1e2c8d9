#include "runtime/loader.h"

#include <dlfcn.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <iterator>
#include <stdexcept>

namespace torchmlip {
namespace {

namespace fs = std::filesystem;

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

}  // namespace

std::unique_ptr<Model> load_model(const ModelRequest& request) {
  static LoadModel* const load = open_runtime();
  std::unique_ptr<Model> model;
  load(request, model);
  return model;
}

}  // namespace torchmlip
