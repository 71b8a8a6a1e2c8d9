// The only C++ file that knows that a model file is TorchScript.
#include "runtime/model.h"

#include <ATen/Context.h>
#include <ATen/Parallel.h>
#include <ATen/ops/from_blob.h>
#include <c10/core/AutogradState.h>
#include <caffe2/serialize/inline_container.h>
#include <torch/csrc/jit/api/module.h>
#include <torch/csrc/jit/python/update_graph_executor_opt.h>
#include <torch/csrc/jit/serialization/import.h>

#include <cstdlib>

#include "ops/cuda.h"
#include "ops/instruction_set.h"

namespace torchmlip {
namespace {

// The newest that this build reads. Keep equal to FORMAT_VERSION in deployment/metadata.py.
constexpr long kFormatVersion = 1;

// TorchScript puts a traceback before the cause.
std::string cause_of(const std::exception& error) {
  const auto* from_torch = dynamic_cast<const c10::Error*>(&error);
  std::string text = from_torch ? from_torch->what_without_backtrace() : error.what();
  text.erase(text.find_last_not_of(" \n") + 1);
  return text.substr(text.rfind('\n') + 1);
}

// Reads the version without the code, which a later format may have made unreadable.
long format_version_of(const std::string& path) {
  try {
    caffe2::serialize::PyTorchStreamReader archive(path);
    const auto [data, size] = archive.getRecord("extra/metadata.json");
    const std::string metadata(static_cast<const char*>(data.get()), size);
    const size_t colon = metadata.find(':', metadata.find("\"format_version\""));
    return colon == std::string::npos ? 0 : std::atol(metadata.c_str() + colon + 1);
  } catch (const c10::Error&) {
    return 0;
  }
}

torch::jit::Module load_module(const std::string& path, at::Device device) {
  const long version = format_version_of(path);
  if (version < 1) {
    throw std::runtime_error(path +
                             " is not a torchmlip model file, or is cut off. Use the model.pt of a "
                             "run folder, or make one with 'mlip-deploy build'.");
  }
  if (version > kFormatVersion) {
    throw std::runtime_error(path + " has format version " + std::to_string(version) +
                             ", and this torchmlip reads up to version " +
                             std::to_string(kFormatVersion) + ". Upgrade torchmlip.");
  }
  try {
    return torch::jit::load(path, device);
  } catch (const std::exception& error) {
    throw std::runtime_error(path + " is damaged or needs another torch (" + cause_of(error) +
                             "). Export it again with 'mlip-deploy build'.");
  }
}

at::Device choose_device(const std::string& name) {
  if (name == "auto") return cuda_kernel_set() && at::hasCUDA() ? at::kCUDA : at::kCPU;
  if (name != "cuda") return at::kCPU;
  if (!at::hasCUDA()) {
    throw std::runtime_error(
        "'device cuda' was asked for, but torch finds no GPU. Use 'device cpu'.");
  }
  return at::kCUDA;
}

// On a GPU autograd would otherwise run the backward pass, and so MPI, on a thread of its own.
class BackwardOnThisThread {
 public:
  BackwardOnThisThread() { c10::AutogradState::get_tls_state().set_multithreading_enabled(false); }
  ~BackwardOnThisThread() { c10::AutogradState::set_tls_state(saved_); }

 private:
  const c10::AutogradState saved_ = c10::AutogradState::get_tls_state();
};

class ScriptedModel final : public Model {
 public:
  explicit ScriptedModel(const ModelRequest& request)
      : device_(choose_device(request.device)),
        module_(load_module(request.path, device_)),
        threads_(request.threads) {
    if (module_.attr("portable").toBool()) {
      throw std::runtime_error(request.path +
                               " is a portable file, which has no halo exchange. Make one for this "
                               "engine with 'mlip-deploy build " +
                               request.path + " -o model.pt'.");
    }
    info_.architecture = module_.attr("architecture").toStringRef();
    info_.dtype = module_.attr("precision").toStringRef();
    const c10::IValue elements = module_.attr("elements");
    for (const c10::IValue& element : elements.toListRef()) {
      info_.elements.push_back(element.toStringRef());
    }
    info_.reach = module_.attr("reach").toDouble();
    info_.halo_bytes = module_.attr("halo_width").toInt() * (info_.dtype == "float64" ? 8 : 4);
    info_.conservative = module_.attr("conservative").toBool();
    if (module_.hasattr("isolated_only")) {
      info_.isolated_only = module_.attr("isolated_only").toStringRef();
    }
    info_.device = device_.str();
    info_.kernels = device_.is_cpu()    ? instruction_set()
                    : cuda_kernel_set() ? "cuda"
                                        : "plain torch";
  }

  const ModelInfo& info() const override { return info_; }

  Evaluation evaluate(const LocalGraph& graph, Exchange& exchange) override {
    if (at::get_num_threads() != threads_) at::set_num_threads(threads_);
    const ExchangeScope scope(exchange);
    const BackwardOnThisThread same_thread;
    // The optimising executor specialises on shapes, and the edge count changes at every step.
    const torch::jit::GraphOptimizerEnabledGuard interpret(false);
    results_.clear();
    try {
      const c10::IValue returned = module_.get_method("evaluate_edges")(
          {view(graph.vectors).view({int64_t(graph.centers.size()), 3}), view(graph.species),
           view(graph.centers), view(graph.neighbors), graph.owned});
      for (const c10::IValue& value : returned.toTupleRef().elements()) {
        if (value.isNone()) continue;
        results_.push_back(value.toTensor().to(at::kCPU, at::kDouble).contiguous());
      }
    } catch (const std::exception& error) {
      throw std::runtime_error(cause_of(error));
    }
    const auto data = [&](size_t index) { return results_.at(index).const_data_ptr<double>(); };
    return {data(0), data(1), info_.conservative ? nullptr : data(2)};
  }

 private:
  template <class T>
  at::Tensor view(const std::vector<T>& values) const {
    return at::from_blob(const_cast<T*>(values.data()), {int64_t(values.size())},
                         c10::CppTypeToScalarType<T>::value)
        .to(device_);
  }

  at::Device device_;
  torch::jit::Module module_;
  int threads_;
  ModelInfo info_;
  std::vector<at::Tensor> results_;
};

}  // namespace

void torchmlip_load_model(const ModelRequest& request, std::unique_ptr<Model>& model) {
  model = std::make_unique<ScriptedModel>(request);
}

}  // namespace torchmlip
