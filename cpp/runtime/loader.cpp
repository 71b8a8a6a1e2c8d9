#include "runtime/loader.h"

#include <dlfcn.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <iterator>
#include <map>
#include <stdexcept>

#include "engine/gpu/gpu.h"
#include "engine/model_file.h"

namespace torchmlip {
namespace {

namespace fs = std::filesystem;

fs::path own_folder() {
  Dl_info info{};
  dladdr(reinterpret_cast<void*>(&own_folder), &info);
  return fs::absolute(info.dli_fname).parent_path();
}

// Our operators, by the minor version of torch that each library is for.
std::map<std::string, fs::path> operator_libraries() {
  const std::string start = "libtorchmlip-";
  std::map<std::string, fs::path> found;
  for (const fs::directory_entry& entry : fs::directory_iterator(own_folder())) {
    const std::string name = entry.path().stem();
    if (name.rfind(start, 0) == 0) found[name.substr(start.size())] = entry.path();
  }
  return found;
}

// The folder that holds lib/libtorch.so: the one named by the user or by our Python package, else
// the one installed beside that package, else the one of the build.
fs::path torch_folder() {
  if (const char* named = std::getenv("TORCHMLIP_TORCH_DIR"); named && *named) return named;
  const fs::path beside = own_folder() / ".." / ".." / "torch";
  return fs::exists(beside / "lib") ? beside : fs::path(MLIP_TORCH_DIR);
}

// Empty if there is no torch.
std::string torch_version_in(const fs::path& folder) {
  for (const auto& [file, mark] :
       {std::pair{"version.py", "__version__ = "},
        {"include/torch/headeronly/version.h", "#define TORCH_VERSION "},
        {"include/torch/csrc/api/include/torch/version.h", "#define TORCH_VERSION "}}) {
    std::ifstream stream(folder / file);
    const std::string text(std::istreambuf_iterator<char>(stream), {});
    const size_t open = text.find_first_of("'\"", text.find(mark));
    if (open != text.npos) return text.substr(open + 1, text.find(text[open], open + 1) - open - 1);
  }
  return "";
}

// The BLAS of the program would replace the one inside libtorch, and OpenBLAS's batched product
// crashes on torch's calls. Deep binding upsets preloaded allocators, so it is used only then.
int binding_for_torch() { return dlsym(RTLD_DEFAULT, "cblas_dgemm_batch") ? RTLD_DEEPBIND : 0; }

void* open_library(const fs::path& path, int binding = 0) {
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL | binding);
  if (!library) {
    throw std::runtime_error(std::string(dlerror()) + ". Install torchmlip again.");
  }
  return library;
}

LoadModel* open_runtime() {
  const fs::path torch = torch_folder();
  const std::string version = torch_version_in(torch);
  std::string choices;
  for (const auto& [series, library] : operator_libraries()) {
    choices += (choices.empty() ? "" : " or ") + series;
    if (version.rfind(series + ".", 0) != 0) continue;
    open_library(torch / "lib" / "libtorch.so", binding_for_torch());
    return reinterpret_cast<LoadModel*>(dlsym(open_library(library), "torchmlip_load_model"));
  }
  throw std::runtime_error("Running a file this way needs torch " + choices + ", but " +
                           torch.string() + " holds " +
                           (version.empty() ? "none" : "torch " + version) +
                           ". Install such a torch, or set TORCHMLIP_TORCH_DIR to its folder.");
}

std::unique_ptr<Model> load_scripted(const ModelRequest& request) {
  if (operator_libraries().empty()) {
    throw std::runtime_error("Running " + request.path +
                             " this way needs libtorch, and this plugin was built without it. An "
                             "older file needs none once you export it again with 'mlip-deploy "
                             "build'. Otherwise, build the plugin with -D MLIP_TORCH_DIR.");
  }
  static LoadModel* const load = open_runtime();
  std::unique_ptr<Model> model;
  load(request, model);
  return model;
}

std::unique_ptr<Model> choose_model(const ModelRequest& request) {
  const bool may_use_torch = request.runner != "engine";
  const bool lacks_kernels = request.device == "cuda" && !has_cuda_kernels();
  const bool torch_may_help = may_use_torch && lacks_kernels && !operator_libraries().empty();
  if (request.runner == "torchscript" || torch_may_help) {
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
