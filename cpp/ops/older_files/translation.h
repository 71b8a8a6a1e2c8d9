// Files without a plan call a frozen network as one operator, with a list of unnamed tensors in the
// kernels' layouts. These operators translate that list into a plan, once, and call the engine.
// The order of each list is fixed for good.
#pragma once

#include <ATen/Parallel.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/from_blob.h>

#include <numeric>

#include "engine/network.h"
#include "ops/exchange.h"
#include "ops/graph.h"
#include "ops/memo.h"

namespace torchmlip {

struct TranslatedNetwork {
  std::unique_ptr<Network> network;
  std::mutex mutex;
};

// Reads the operands in turn, and collects the plan's arrays and steps.
class Translation {
 public:
  using Fields = std::initializer_list<std::pair<const char*, Json>>;

  explicit Translation(at::TensorList operands) : rest_(operands) {}

  at::Tensor next(int64_t dimensions) {
    TORCH_CHECK(!rest_.empty(), "the network lacks an operand");
    const at::Tensor operand = rest_.front();
    TORCH_CHECK(operand.is_cpu() && operand.dim() == dimensions,
                "the operands do not fit each other");
    rest_ = rest_.slice(1);
    return operand;
  }

  // [elements or 1, sum of counts, channels, width], from their strips. The transposed ones follow.
  at::Tensor next_matrices(const std::vector<int64_t>& counts) {
    std::vector<at::Tensor> blocks = next(4).split_with_sizes(counts, 1);
    next(4);
    for (at::Tensor& block : blocks) {
      block = block.reshape({block.size(0), block.size(3) / kChannelBlock, -1, kChannelBlock})
                  .transpose(1, 2)
                  .reshape(block.sizes());
    }
    return at::cat(blocks, 1);
  }

  // [tables, rows, paths, channels], from [channel blocks, tables * rows, paths, kChannelBlock].
  static at::Tensor tables_of(const at::Tensor& blocks, int64_t rows) {
    return blocks.permute({1, 2, 0, 3}).flatten(2).unflatten(0, {-1, rows});
  }

  // The name of a new array; null for a tensor without rows.
  Json array(const at::Tensor& tensor) {
    if (tensor.size(0) == 0) return {};
    const bool is_float = tensor.scalar_type() == at::kFloat;
    const at::Tensor& kept =
        kept_.emplace_back(tensor.to(is_float ? at::kFloat : at::kDouble).contiguous());
    const std::string name = "array " + std::to_string(kept_.size());
    arrays_[name] = {is_float ? StoredArray::Type::kFloat32 : StoredArray::Type::kFloat64,
                     kept.sizes().vec(), records_of<char>(kept)};
    return name;
  }

  void add(Fields fields) { steps_.push_back(Json::object(fields)); }

  // Adds a step with an output, and returns the name of that.
  std::string step(const char* type, Fields fields) {
    add(fields);
    const std::string output = type + (" " + std::to_string(steps_.size()));
    steps_.back().set("type", type);
    steps_.back().set("output", output);
    return output;
  }

  static Json part(const std::string& input, double factor = 1, int64_t first = 0) {
    return Json::object({{"input", input}, {"factor", factor}, {"first", first}});
  }
  std::string sum(int64_t width, const std::vector<Json>& parts) {
    return step("sum", {{"width", width}, {"terms", parts}});
  }

  std::shared_ptr<TranslatedNetwork> finish(at::ScalarType type, int64_t elements, double cutoff,
                                            bool conservative) const {
    TORCH_CHECK(rest_.empty(), "the operands do not fit each other");
    const Json plan = Json::object({{"dtype", type == at::kFloat ? "float32" : "float64"},
                                    {"cutoff", cutoff},
                                    {"conservative", conservative},
                                    {"formulas", std::vector<Json>()},
                                    {"steps", steps_}});
    std::vector<int64_t> rows(elements);
    std::iota(rows.begin(), rows.end(), 0);
    auto made = std::make_shared<TranslatedNetwork>();
    made->network = build_network(plan, arrays_, rows, host_backend());
    return made;
  }

 private:
  at::TensorList rest_;
  std::vector<at::Tensor> kept_;
  StoredArrays arrays_;
  std::vector<Json> steps_;
};

// For a Memo.
template <class... Number>
std::string bytes_of(Number... numbers) {
  const double values[] = {double(numbers)...};
  return {reinterpret_cast<const char*>(values), sizeof(values)};
}

// The arguments that both operators begin with, checked.
class OlderCall {
 public:
  OlderCall(const at::Tensor& vectors, const at::Tensor& offsets, const at::Tensor& neighbors,
            const at::Tensor& species, int64_t elements)
      : check(vectors),
        graph(check, offsets, neighbors, species, vectors.size(0), elements),
        grad_vectors(at::empty(vectors.sizes(), vectors.options())),
        vectors_(check.real(vectors, "vectors", {-1, 3})) {
    TORCH_CHECK(vectors.is_cpu(), "the engine runs on the CPU");
    with_precision(vectors, [](auto) {});
  }

  void weigh_energies(const std::optional<at::Tensor>& weights) {
    weights_ = check.optional_real(weights, "energy weights", {graph.owned});
  }

  void run(TranslatedNetwork& translated, const void* given = nullptr, void* grad_given = nullptr) {
    thread_local std::vector<double> vectors;
    with_precision(vectors_, [&]<class T>(T) {
      vectors.assign(records_of<T>(vectors_), records_of<T>(vectors_) + vectors_.numel());
    });
    const std::lock_guard lock(translated.mutex);
    translated.network->run({graph.owned,
                             graph.atoms,
                             graph.first_edges(),
                             records_of<int64_t>(graph.neighbors),
                             vectors.data(),
                             records_of<int64_t>(graph.species),
                             current_exchange(),
                             at::get_num_threads(),
                             {},
                             records_or_null<char>(weights_),
                             given,
                             grad_given,
                             grad_vectors.mutable_data_ptr(),
                             true},
                            results_);
  }

  at::Tensor energies() const { return rounded(results_.energies.data(), {graph.owned}); }
  at::Tensor direct_forces() const {
    return rounded(reinterpret_cast<const double*>(results_.forces.data()), {graph.owned, 3});
  }

  const Checker check;
  const Graph graph;
  const at::Tensor grad_vectors;

 private:
  at::Tensor rounded(const double* values, at::IntArrayRef shape) const {
    const at::Tensor tensor = at::empty(shape, vectors_.options());
    with_precision(tensor, [&]<class T>(T) {
      std::copy_n(values, tensor.numel(), tensor.mutable_data_ptr<T>());
    });
    return tensor;
  }

  const at::Tensor vectors_;
  std::optional<at::Tensor> weights_;
  Results results_;
};

}  // namespace torchmlip
