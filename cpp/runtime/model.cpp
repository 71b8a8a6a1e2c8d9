// The only C++ file that knows that a model file is TorchScript.
#include "runtime/model.h"

#include <ATen/Context.h>
#include <ATen/Parallel.h>
#include <ATen/ops/from_blob.h>
#include <c10/core/AutogradState.h>
#include <c10/core/DeviceGuard.h>
#include <caffe2/serialize/inline_container.h>
#include <omp.h>
#include <torch/csrc/jit/api/module.h>
#include <torch/csrc/jit/python/update_graph_executor_opt.h>
#include <torch/csrc/jit/serialization/import.h>

#include <cstdlib>
#include <utility>

#include "engine/archive.h"
#include "engine/gpu/gpu.h"
#include "engine/instruction_set.h"
#include "engine/machine.h"
#include "engine/model_file.h"
#include "engine/network.h"
#include "ops/exchange.h"

namespace torchmlip {
namespace {

// TorchScript puts a traceback before the cause.
std::string cause_of(const std::exception& error) {
  const auto* from_torch = dynamic_cast<const c10::Error*>(&error);
  std::string text = from_torch ? from_torch->what_without_backtrace() : error.what();
  text.erase(text.find_last_not_of(" \n") + 1);
  return text.substr(text.rfind('\n') + 1);
}

// Read without the code, which a later format may have made unreadable. Empty if there is none.
std::string metadata_of(const std::string& path) {
  try {
    caffe2::serialize::PyTorchStreamReader archive(path);
    const auto [data, size] = archive.getRecord("extra/metadata.json");
    return {static_cast<const char*>(data.get()), size};
  } catch (const c10::Error&) {
    return "";
  }
}

void require_intact(const std::string& path) {
  const Archive listed(path);
  std::string damaged = listed.entries().empty() ? "its directory" : "";
  caffe2::serialize::PyTorchStreamReader archive(path);
  for (const auto& [name, entry] : listed.entries()) {
    try {
      const auto [data, size] = archive.getRecord(name);
      if (crc32_of({static_cast<const char*>(data.get()), size}) != entry.checksum) damaged = name;
    } catch (const c10::Error&) {
      damaged = name;
    }
  }
  if (!damaged.empty()) refuse_as_damaged(path, damaged + " does not match its checksum");
}

ModelInfo attributes_of(const torch::jit::Module& module) {
  const auto texts = [&](const char* name) {
    return module.attr(name).to<std::vector<std::string>>();
  };
  ModelInfo info;
  info.architecture = module.attr("architecture").toStringRef();
  info.dtype = module.attr("precision").toStringRef();
  info.elements = texts("elements");
  info.masses = module.attr("masses").toDoubleVector();
  info.reference_energies = module.attr("reference_energies").toDoubleVector();
  info.shortest_distances = module.attr("shortest_distances").toDoubleVector();
  if (module.hasattr("trained_densities")) {  // from format version 2 on
    info.trained_densities = module.attr("trained_densities").toDoubleVector();
    info.cutoff = module.attr("cutoff").toDouble();
  }
  info.cautions = texts("cautions");
  info.reach = module.attr("reach").toDouble();
  info.halo_bytes = module.attr("halo_width").toInt() * (info.dtype == "float64" ? 8 : 4);
  info.conservative = module.attr("conservative").toBool();
  info.isolated_only = module.attr("isolated_only").toStringRef();
  return info;
}

GpuChoice choose_torch_gpu(const ModelRequest& request) {
  const bool is_demanded = request.device == "cuda";
  const int gpus = request.device != "cpu" && at::hasCUDA() ? int(at::getNumGPUs()) : 0;
  if (is_demanded && gpus > 0 && !has_cuda_kernels()) return {request.node_rank % gpus, {}};
  GpuChoice choice = choose_gpu(request.device, request.node_rank);
  if (choice.gpu == kNoGpu || gpus > 0) return choice;
  const std::string cause =
      "This file runs through torch, and this build of torch cannot use the GPU. Install one with "
      "CUDA, or use 'device cpu'.";
  if (is_demanded) throw std::runtime_error(cause);
  return {kNoGpu, {cause}};
}

// The engine may share our OpenMP, and size its own buffers by its own thread count.
class ThreadCount {
 public:
  explicit ThreadCount(int threads) {
    thread_local int told_to_torch = 0;
    if (std::exchange(told_to_torch, threads) != threads) at::set_num_threads(threads);
    at::internal::lazy_init_num_threads();
    omp_set_num_threads(threads);
  }
  ~ThreadCount() { omp_set_num_threads(saved_); }

 private:
  const int saved_ = omp_get_max_threads();
};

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
  explicit ScriptedModel(const ModelRequest& request) {
    const GpuChoice choice = choose_torch_gpu(request);
    if (choice.gpu != kNoGpu) device_ = at::Device(at::kCUDA, choice.gpu);
    const std::string& path = request.path;
    const std::string metadata = metadata_of(path);
    if (!metadata.empty()) require_intact(path);
    require_readable_version(metadata, path);
    try {
      module_ = torch::jit::load(path, device_);
      info_ = attributes_of(module_);
    } catch (const std::exception& error) {
      throw std::runtime_error(path + " is damaged or needs another torch (" + cause_of(error) +
                               "). Export it again with 'mlip-deploy build'.");
    }
    if (module_.attr("portable").toBool()) {
      throw std::runtime_error(path +
                               " is a portable file, which has no halo exchange. Make one for this "
                               "engine with 'mlip-deploy build " +
                               path + " -o model.pt'.");
    }
    info_.runner = "torchscript";
    info_.passed_over = choice.remarks;
    info_.usable_memory = usable_memory();
    // The metadata holds the export's check, whose digits depend on every weight.
    info_.fingerprint = std::hash<std::string>()(metadata);
    info_.on_gpu = device_.is_cuda();
    info_.device = device_.str();
    info_.kernels = device_.is_cpu()     ? instruction_set()
                    : has_cuda_kernels() ? "cuda"
                                         : "plain torch";
  }

  const ModelInfo& info() const override { return info_; }

  void prepare_for(const std::vector<int64_t>&) override {}

  void set_threads(int threads) override { info_.threads = granted_threads(threads); }

  void evaluate(const Edges& edges, const std::vector<int64_t>& species, Results& results,
                const Wanted& wanted, Exchange* exchange) override {
    if (wanted.descriptors || wanted.extrapolation) {
      throw std::runtime_error("TorchScript gives neither descriptors nor extrapolation.");
    }
    const ThreadCount threads(info_.threads);
    const c10::DeviceGuard current_device(device_);
    const ExchangeScope scope(exchange);
    const BackwardOnThisThread same_thread;
    // The optimising executor specialises on shapes, and the edge count changes at every step.
    const torch::jit::GraphOptimizerEnabledGuard interpret(false);
    centers_.clear();
    for (int64_t atom = 0; atom < edges.owned(); ++atom)
      centers_.resize(edges.offsets[atom + 1], atom);
    const at::Tensor vectors = at::from_blob(const_cast<Vector3*>(edges.vectors.data()),
                                             {std::ssize(centers_), 3}, at::kDouble);
    std::vector<at::Tensor> tensors;  // energies, edge gradients, and perhaps direct forces
    try {
      const c10::IValue returned =
          module_.get_method("evaluate_edges")({vectors.to(device_), view(species), view(centers_),
                                                view(edges.neighbors), edges.owned()});
      for (const c10::IValue& value : returned.toTupleRef().elements()) {
        if (value.isNone()) continue;
        tensors.push_back(value.toTensor().to(at::kCPU, at::kDouble).contiguous());
      }
    } catch (const std::exception& error) {
      throw std::runtime_error(cause_of(error));
    }
    const auto data = [&](size_t index) { return tensors.at(index).const_data_ptr<double>(); };
    results.energies.assign(data(0), data(0) + edges.owned());
    clear_forces(results, std::ssize(species), wanted);
    for (int64_t i = 0; !info_.conservative && i < 3 * edges.owned(); ++i) {
      results.forces[i / 3][i % 3] = data(2)[i];
    }
    add_forces(edges, data(1), wanted, results);
  }

 private:
  at::Tensor view(const std::vector<int64_t>& values) const {
    return at::from_blob(const_cast<int64_t*>(values.data()), {std::ssize(values)}, at::kLong)
        .to(device_);
  }

  at::Device device_{at::kCPU};
  torch::jit::Module module_;
  ModelInfo info_;
  std::vector<int64_t> centers_;
};

}  // namespace

void torchmlip_load_model(const ModelRequest& request, std::unique_ptr<Model>& model) {
  model = std::make_unique<ScriptedModel>(request);
}

}  // namespace torchmlip
