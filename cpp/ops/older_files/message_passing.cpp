// torchmlip::message_passing, which older files of LEIGNN call. Its operands are
//   the first layer's scalars and sources by element, and the global node's scalars;
//   the energy head, and the force head if forces are direct;
//   for each layer: distribute and gates (not in the first), tables, update, aggregate (not last).
// Without a global node there is no distribute and no aggregate. Each map is: strips, transposed,
// bias. python/torchmlip/models/leignn/planning.py has the same steps, from named weights.
#include <ATen/ops/zeros.h>
#include <torch/library.h>

#include <cmath>

#include "ops/older_files/translation.h"

namespace torchmlip {
namespace {

struct MessagePassingSettings {
  int64_t layers;
  bool has_node, is_painn, is_direct;
  double epsilon;
};

class MessagePassingTranslation : public Translation {
 public:
  MessagePassingTranslation(at::TensorList operands, const MessagePassingSettings& settings)
      : Translation(operands), settings_(settings), n_(operands[0].size(1)) {
    State atoms{step("embedding", {{"rows", array(next(2).unsqueeze(1))}}), ""}, node;
    const Json first_sources = array(next(2).unflatten(1, {2, n_}));
    const at::Tensor first_node = next(1);
    const Dense head = dense(), head_output = dense();
    const Dense force_head = settings.is_direct ? dense() : Dense();
    for (int64_t index = 0; index < settings.layers; ++index) {
      if (index > 0 && settings.has_node) atoms = mix(atoms, each("broadcast", node));
      atoms = update(index == 0 ? receive(atoms, "sources", first_sources)
                                : receive(atoms, "source", send(atoms)));
      if (index + 1 == settings.layers || !settings.has_node) continue;
      const State means = each("mean", atoms);
      if (index == 0) {
        node = {step("constant", {{"rows", array(first_node.view({1, 1, -1}))}}),
                step("constant", {{"rows", array(at::zeros({1, 3, n_}))}})};
      }
      node = mix(node, means);
    }
    const at::Tensor gated = head_output.matrix[0][0].select(1, 0).to(at::kDouble).mul(kGain);
    add({{"type", "readout"},
         {"input", linear({atoms.scalars}, head)},
         {"gated", array(gated)},
         {"linear", array(gated.mul(0))},
         {"scale", 1},
         {"offset", head_output.bias[0][0].item<double>()}});
    if (!settings.is_direct) return;
    add({{"type", "direct_forces"},
         {"input", linear({atoms.vectors}, force_head, 3)},
         {"scale", 1}});
  }

 private:
  static constexpr double kGain = 1 / 0.6;

  struct State {
    std::string scalars, vectors;
  };
  struct Dense {
    at::Tensor matrix, bias;  // [1, 1, inputs, outputs], [1 or 0, outputs]
  };

  Dense dense() { return {next_matrices({1}), next(2)}; }

  Dense columns(const Dense& map, int64_t first, int64_t parts = 1) const {
    return {map.matrix.narrow(3, first * n_, parts * n_),
            map.bias.narrow(1, first * n_, parts * n_)};
  }

  std::string linear(const std::vector<std::string>& inputs, const Dense& map, int components = 1) {
    const std::vector<at::Tensor> matrices = map.matrix.chunk(inputs.size(), 2);
    std::vector<Json> terms;
    for (size_t k = 0; k < inputs.size(); ++k) {
      terms.push_back(Json::object({{"input", inputs[k]},
                                    {"matrices", array(matrices.at(k))},
                                    {"components", std::vector{components}},
                                    {"counts", std::vector{1}}}));
    }
    return step("linear", {{"terms", terms}, {"bias", array(map.bias)}});
  }

  std::string activate(const std::string& input, const char* function = "silu", double gain = kGain,
                       double shift = 0) {
    return step("activation",
                {{"input", input}, {"function", function}, {"gain", gain}, {"shift", shift}});
  }

  std::string product(const char* type, const std::string& input, const std::string& other,
                      int components) {
    return step(type, {{"input", input}, {"other", other}, {"components", components}});
  }

  State each(const char* type, const State& state) {
    return {step(type, {{"input", state.scalars}}), step(type, {{"input", state.vectors}})};
  }

  State mix(const State& target, const State& other) {
    const std::string hidden = activate(linear({target.scalars, other.scalars}, dense()));
    const std::string change = activate(linear({hidden}, dense()));
    const std::string mapped =
        linear({sum(3 * n_, {part(target.vectors), part(other.vectors)})}, dense(), 3);
    return {sum(n_, {part(target.scalars), part(change)}),
            sum(3 * n_, {part(target.vectors), part(mapped)})};
  }

  std::string send(const State& atoms) {
    const std::string hidden = activate(linear({atoms.scalars}, dense()));
    const Dense gates = dense();
    const std::vector rows{linear({hidden}, columns(gates, 0, 2)),
                           product("gate", atoms.vectors, linear({hidden}, columns(gates, 2)), 3)};
    return step("halo", {{"inputs", rows}});
  }

  State receive(const State& atoms, const char* source_key, const Json& source) {
    const at::Tensor blocks = next(4);
    next(2);  // all pairs share one table
    const std::string sums = step(
        "message", {{source_key, source}, {"tables", array(tables_of(blocks, blocks.size(1)))}});
    std::vector vectors{part(sums, 1, n_)};
    if (!atoms.vectors.empty()) vectors.push_back(part(atoms.vectors));
    return {sum(n_, {part(atoms.scalars, M_SQRT1_2), part(sums, M_SQRT1_2)}), sum(3 * n_, vectors)};
  }

  State update(const State& atoms) {
    const Dense on_vectors = dense(), inner = dense(), gates = dense();
    const bool keeps_vectors = gates.matrix.size(3) == 3 * n_;
    const std::string v = linear({atoms.vectors}, columns(on_vectors, 0), 3);
    const std::string u = keeps_vectors || settings_.is_painn
                              ? linear({atoms.vectors}, columns(on_vectors, 1), 3)
                              : "";
    const std::string norms = activate(product("dot", v, v, 3), "sqrt", 1, settings_.epsilon);
    const std::string hidden = activate(linear({atoms.scalars, norms}, inner));
    const std::string p = linear({hidden}, columns(gates, 0)),
                      t = linear({hidden}, columns(gates, 1));
    const std::string gated = settings_.is_painn
                                  ? product("gate", product("dot", u, v, 3), t, 1)
                                  : product("gate", atoms.scalars, activate(t, "tanh", 1), 1);
    State updated{sum(n_, {part(atoms.scalars), part(p), part(gated)}), ""};
    if (!keeps_vectors) return updated;
    const std::string change = product("gate", u, linear({hidden}, columns(gates, 2)), 3);
    return {updated.scalars, sum(3 * n_, {part(atoms.vectors), part(change)})};
  }

  const MessagePassingSettings settings_;
  const int64_t n_;  // channels
};

// Energies, and the direct forces or the gradients of the energies' sum.
std::tuple<at::Tensor, at::Tensor> message_passing(
    const at::Tensor& vectors, const at::Tensor& offsets, const at::Tensor& neighbors,
    const at::Tensor& species, const std::optional<at::Tensor>& energy_weights,
    at::TensorList operands, int64_t layers, bool has_node, bool is_painn, bool is_direct,
    double epsilon, double cutoff) {
  TORCH_CHECK(!operands.empty(), "the network lacks an operand");
  const int64_t elements = operands[0].size(0);
  OlderCall call(vectors, offsets, neighbors, species, elements);
  if (!is_direct) call.weigh_energies(energy_weights);
  static Memo<TranslatedNetwork> networks;
  const auto settings =
      bytes_of(vectors.scalar_type(), layers, has_node, is_painn, is_direct, epsilon, cutoff);
  call.run(*networks.get(operands, settings, [&] {
    return MessagePassingTranslation(operands, {layers, has_node, is_painn, is_direct, epsilon})
        .finish(vectors.scalar_type(), elements, cutoff, !is_direct);
  }));
  return {call.energies(), is_direct ? call.direct_forces() : call.grad_vectors};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  // It exchanges rows, so TorchScript must leave each call in place.
  library.def(
      torch::schema(
          "message_passing(Tensor vectors, Tensor offsets, Tensor neighbors, "
          "Tensor species, Tensor? energy_shares, Tensor[] operands, int layers, bool has_node, "
          "bool is_painn, bool is_direct, float epsilon, float cutoff) -> "
          "(Tensor, Tensor)",
          c10::AliasAnalysisKind::CONSERVATIVE),
      message_passing);
}

}  // namespace torchmlip
